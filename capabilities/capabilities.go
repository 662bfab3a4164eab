// Package capabilities writes lethe's features into a server's /versions and
// /capabilities responses, and reads them back for a client.
//
// Writing keeps the host's own entries, but replaces any that has the name of
// one of lethe's. Reading accepts the stable and the unstable spelling, and only
// the JSON value true turns a feature on. Each function fails only if its input
// is not a JSON object.
package capabilities

import (
	"fmt"
	"strconv"

	"github.com/lethe/lethe/internal/rawjson"
	"github.com/lethe/lethe/matrix"
)

const (
	flagDeletion   = "org.matrix.msc3391"
	flagRelated    = "org.matrix.msc3912"
	flagSend       = "com.beeper.msc4169"
	flagSender     = "org.matrix.msc4194"
	stableForget   = "m.forget_forced_upon_leave"
	unstableForget = "org.matrix.msc4267.forget_forced_upon_leave"
)

// Versions is lethe's part of /versions. See
// https://spec.matrix.org/latest/client-server-api/#get_matrixclientversions.
type Versions struct {
	DeleteAccountData bool // MSC3391
	RedactRelated     bool // MSC3912
	RedactViaSend     bool // MSC4169
	RedactBySender    bool // MSC4194
}

// A flag is one entry of unstable_features, and the field that stands for it.
type flag struct {
	name string
	on   *bool
}

func (v *Versions) flags() []flag {
	return []flag{
		{flagDeletion, &v.DeleteAccountData}, {flagRelated, &v.RedactRelated},
		{flagSend, &v.RedactViaSend}, {flagSender, &v.RedactBySender},
	}
}

// ParseVersions reads the unstable flags of a /versions response. It does not
// infer a feature from the versions of the specification that the server lists.
func ParseVersions(response []byte) (Versions, error) {
	var v Versions
	flags, err := section(response, "unstable_features")
	for _, f := range v.flags() {
		*f.on = flags.Get(f.name).IsTrue()
	}
	return v, err
}

// AddTo returns a /versions response with a flag for each feature that is on.
// The flags have only unstable names, so none is written for [matrix.Stable]
// alone.
func (v Versions) AddTo(response []byte, names matrix.Names) ([]byte, error) {
	flags, err := section(response, "unstable_features")
	if err != nil {
		return nil, err
	}
	if names == matrix.Stable || v == (Versions{}) {
		return response, nil
	}
	for _, f := range v.flags() {
		if *f.on {
			flags = rawjson.Set(flags, f.name, rawjson.Value("true"))
		}
	}
	return rawjson.Set(response, "unstable_features", flags), nil
}

// Capabilities is lethe's part of /capabilities. See
// https://spec.matrix.org/latest/client-server-api/#capabilities-negotiation.
type Capabilities struct {
	AutoForget bool // MSC4267
}

// ParseCapabilities reads a /capabilities response. Where both names are
// present the stable one counts; where neither is, the answer is no.
func ParseCapabilities(response []byte) (Capabilities, error) {
	all, err := section(response, "capabilities")
	forget := all.Get(stableForget)
	if forget.IsNull() {
		forget = all.Get(unstableForget)
	}
	return Capabilities{AutoForget: forget.Get("enabled").IsTrue()}, err
}

// AddTo returns a /capabilities response that says whether auto-forget is on,
// by default under both names.
func (c Capabilities) AddTo(response []byte, names matrix.Names) ([]byte, error) {
	all, err := section(response, "capabilities")
	if err != nil {
		return nil, err
	}
	enabled := rawjson.Value(strconv.FormatBool(c.AutoForget))
	if names != matrix.Unstable {
		all = rawjson.Set(all, stableForget, rawjson.Set(all.Get(stableForget), "enabled", enabled))
	}
	if names != matrix.Stable {
		all = rawjson.Set(all, unstableForget, rawjson.Set(all.Get(unstableForget), "enabled", enabled))
	}
	return rawjson.Set(response, "capabilities", all), nil
}

func section(response []byte, key string) (rawjson.Value, error) {
	if err := rawjson.CheckObject(response); err != nil {
		return nil, fmt.Errorf("capabilities: unreadable response: %w", err)
	}
	return rawjson.Value(response).Get(key), nil
}
