package matrix

import (
	"net/netip"
	"slices"
	"strings"
	"unicode/utf8"
)

// A UserID names a user: "@alice:example.org".
type UserID string

// A RoomID names a room. From room version 12 it has no server part.
type RoomID string

// An EventID names an event. From room version 3 it has no server part.
type EventID string

// A ServerName is a DNS name, an IPv4 address or a bracketed IPv6 address,
// with an optional port.
type ServerName string

// ServerNames lists the further names under which one homeserver has users.
type ServerNames []ServerName

// Has reports whether name is in the list.
func (names ServerNames) Has(name ServerName) bool { return slices.Contains(names, name) }

const maxIDLength = 255

// Server returns what follows the ID's first colon.
func (id UserID) Server() ServerName {
	_, server, _ := strings.Cut(string(id), ":")
	return ServerName(server)
}

// Validate returns 400 M_INVALID_PARAM unless id is well formed. It accepts
// historical IDs, whose localpart may hold anything but a colon or NUL.
// See https://spec.matrix.org/latest/appendices/#user-identifiers.
func (id UserID) Validate() error {
	if err := validateID("user", '@', string(id)); err != nil {
		return err
	}
	if !id.Server().valid() {
		return invalidID("user", "end in a colon and a server name")
	}
	return nil
}

// Validate returns 400 M_INVALID_PARAM unless id is well formed.
// See https://spec.matrix.org/latest/appendices/#room-ids.
func (id RoomID) Validate() error {
	if err := validateID("room", '!', string(id)); err != nil {
		return err
	}
	if _, server, ok := strings.Cut(string(id), ":"); ok && !ServerName(server).valid() {
		return invalidID("room", "have a server name after its colon")
	}
	return nil
}

// Validate returns 400 M_INVALID_PARAM unless id is well formed.
// See https://spec.matrix.org/latest/appendices/#event-ids.
func (id EventID) Validate() error { return validateID("event", '$', string(id)) }

// Validate returns 400 M_INVALID_PARAM unless name is well formed.
// See https://spec.matrix.org/latest/appendices/#server-name.
func (name ServerName) Validate() error {
	if !name.valid() {
		return Errorf(400, "M_INVALID_PARAM", "a server name must be a host name or an IP address, with an optional port")
	}
	return nil
}

func validateID(kind string, sigil byte, id string) error {
	switch {
	case len(id) < 2 || id[0] != sigil:
		return invalidID(kind, "be '"+string(sigil)+"' followed by a name")
	case len(id) > maxIDLength:
		return invalidID(kind, "be at most 255 bytes long")
	case !utf8.ValidString(id) || strings.IndexByte(id, 0) >= 0:
		return invalidID(kind, "be UTF-8 without NUL")
	}
	return nil
}

func invalidID(kind, rule string) error {
	return Errorf(400, "M_INVALID_PARAM", "the %s ID must %s", kind, rule)
}

func (name ServerName) valid() bool {
	host := string(name)
	if i := strings.LastIndexByte(host, ':'); i >= 0 && !strings.HasSuffix(host, "]") {
		if port := host[i+1:]; len(port) > 5 || !madeOf(port, isDigit) {
			return false
		}
		host = host[:i]
	}
	if len(host) > 2 && host[0] == '[' && host[len(host)-1] == ']' {
		addr, err := netip.ParseAddr(host[1 : len(host)-1])
		return err == nil && addr.Is6() && addr.Zone() == ""
	}
	return len(host) <= maxIDLength && madeOf(host, func(c byte) bool {
		return isDigit(c) || (c|0x20)-'a' < 26 || c == '-' || c == '.'
	})
}

func isDigit(c byte) bool { return c-'0' < 10 }

func madeOf(s string, allowed func(byte) bool) bool {
	for i := range len(s) {
		if !allowed(s[i]) {
			return false
		}
	}
	return s != ""
}
