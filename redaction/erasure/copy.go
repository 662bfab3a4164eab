package erasure

import (
	"crypto/sha256"
	"encoding/base64"
	"strings"

	"github.com/lethe/lethe/internal/marker"
	"github.com/lethe/lethe/internal/rawjson"
	"github.com/lethe/lethe/internal/reading"
	"github.com/lethe/lethe/internal/strip"
	"github.com/lethe/lethe/matrix"
	"github.com/lethe/lethe/membership"
)

// authorises reports whether a copy of e would lose something that a room's
// authorisation rules read. A server that got the copy could accept or reject
// other events than the rest of the room has, for good.
// See https://spec.matrix.org/latest/rooms/v11/#authorisation-rules.
func authorises(version matrix.RoomVersion, e matrix.Event) bool {
	switch e.Type {
	case matrix.TypePowerLevels, "m.room.third_party_invite":
		return true
	case matrix.TypeRedaction:
		return version.ID != "" && !version.HashedEventIDs // the rules compare its ID's server with its target's
	}
	// An invite stays whole also from version 11, whose copy would do: some servers redact it further.
	return strip.BreaksJoin(version, e) || e.Membership() == matrix.Invite && rawjson.Value(e.Content).Get("third_party_invite") != nil
}

// wordless reports whether e holds none of its sender's words, and something that
// a copy would lose: it is a marked leave, or a redaction without a reason.
func wordless(e matrix.Event) bool {
	var allowed rawjson.Value
	switch {
	case e.Type == matrix.TypeRedaction && rawjson.Value(e.Content).IsObject():
		allowed = rawjson.Value(`{"redacts":true}`)
	case membership.Classify(e, "") == membership.Deactivated:
		allowed = rawjson.Value(membership.DeactivatedLeave(matrix.Stable | matrix.Unstable))
	default:
		return false
	}
	for key, value := range rawjson.Value(e.Content).Members() {
		if allowed.Get(key) == nil || key != "redacts" && string(allowed.Get(key)) != string(value) {
			return false
		}
	}
	return true
}

// keyedBy reports whether a state key names a user: alone, or with a device in
// the ways that calls use.
func keyedBy(key string, user matrix.UserID) bool {
	rest, ok := strings.CutPrefix(strings.TrimPrefix(key, "_"), string(user))
	return ok && (rest == "" || rest[0] == '_')
}

// nameless returns a member event's content without what it tells of its subject,
// and whether there was any of that.
func nameless(content rawjson.Value) (rawjson.Value, bool) {
	left := rawjson.Without(rawjson.Without(content, "displayname"), "avatar_url")
	if invite := left.Get("third_party_invite"); invite.Get("display_name").Text() != "" {
		left = rawjson.Set(left, "third_party_invite", rawjson.Set(invite, "display_name", rawjson.Value(`""`)))
	}
	return left, string(left) != string(content)
}

// serveCopy marks an event with what its subject's verdict leaves of it.
func (c *subject) serveCopy(e *reading.Event) error {
	if c.forServer {
		stripped, err := strip.Event(orLatest(c.version), e.Raw())
		e.CopyBare(stripped)
		return err
	}
	stripped, err := strip.ForClient(orLatest(c.version), c.Type, e.Raw())
	if err == nil && c.hasMarker() {
		stripped = rawjson.Set(stripped, "content", c.keepMarker(stripped.Get("content")))
	}
	e.Copy(stripped)
	return err
}

func (c *subject) hasMarker() bool { return membership.Classify(c.Event, "") == membership.Deactivated }

// keepMarker puts a leave's marker back into its stripped content. That is for a
// client, which checks no hash.
func (c *subject) keepMarker(stripped rawjson.Value) rawjson.Value {
	for _, key := range []string{marker.Stable, marker.Unstable} {
		if value := rawjson.Value(c.Content).Get(key); value.IsTrue() {
			stripped = rawjson.Set(stripped, key, value)
		}
	}
	return stripped
}

// content returns what the subject's verdict leaves of its content, for a client.
func (c *subject) content() (rawjson.Value, error) {
	if c.verdict == withoutName {
		left, _ := nameless(rawjson.Value(c.Content))
		return left, nil
	}
	stripped, err := strip.Content(orLatest(c.version), c.Event)
	if err == nil && c.hasMarker() {
		stripped = c.keepMarker(stripped)
	}
	return stripped, err
}

// orLatest stands in for the version of a room that the host does not have.
func orLatest(version matrix.RoomVersion) matrix.RoomVersion {
	if version.ID == "" {
		version, _ = matrix.LookupRoomVersion("12")
	}
	return version
}

// eventID computes the ID of an event in federation format, or returns "".
// See https://spec.matrix.org/latest/server-server-api/#calculating-the-reference-hash-for-an-event.
func eventID(version matrix.RoomVersion, pdu []byte) matrix.EventID {
	stripped, err := strip.Event(version, pdu)
	if err != nil || !version.HashedEventIDs {
		return ""
	}
	canonical, err := rawjson.Canonical(rawjson.Without(stripped, "signatures"))
	if err != nil {
		return ""
	}
	encoding, sum := base64.RawStdEncoding, sha256.Sum256(canonical)
	if version.URLSafeEventIDs {
		encoding = base64.RawURLEncoding
	}
	return matrix.EventID("$" + encoding.EncodeToString(sum[:]))
}
