package erasure

import (
	"crypto/sha256"
	"encoding/base64"
	"strings"

	"github.com/lethe/lethe/internal/rawjson"
	"github.com/lethe/lethe/internal/reading"
	"github.com/lethe/lethe/matrix"
	"github.com/lethe/lethe/membership"
	"github.com/lethe/lethe/redaction"
)

// authorises reports whether a copy of e would lose something that a room's
// authorisation rules read. A server that got the copy could accept or reject
// other events than the rest of the room has, for good.
// See https://spec.matrix.org/latest/rooms/v11/#authorisation-rules.
func authorises(version matrix.RoomVersion, e matrix.Event) bool {
	content := rawjson.Value(e.Content)
	switch e.Type {
	case matrix.TypePowerLevels, "m.room.third_party_invite":
		return true
	case matrix.TypeRedaction:
		return version.ID != "" && !version.HashedEventIDs // the rules compare its ID's server with its target's
	}
	switch e.Membership() {
	case matrix.Invite:
		// Also from version 11, whose copy would do: some servers redact it further.
		return content.Get("third_party_invite") != nil
	case matrix.Join:
		restricted := version.ID == "" || version.KeepAllow && !version.KeepAuthorisingUser
		return restricted && content.Get("join_authorised_via_users_server") != nil
	}
	return false
}

// wordless reports whether e holds none of its sender's words, and something that
// a copy would lose: it is a marked leave, or a redaction without a reason.
func wordless(e matrix.Event) bool {
	var allowed rawjson.Value
	switch {
	case e.Type == matrix.TypeRedaction && rawjson.Value(e.Content).IsObject():
		allowed = rawjson.Value(`{"redacts":true}`)
	case membership.Classify(e, "") == membership.Deactivated:
		allowed = markedLeave()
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

func markedLeave() rawjson.Value {
	return rawjson.Value(membership.DeactivatedLeave(matrix.Stable | matrix.Unstable))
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
	stripped, err := redaction.Strip(orLatest(c.version), e.Raw())
	switch {
	case err != nil:
		return err
	case c.forServer:
		e.CopyBare(stripped)
		return nil
	}
	// A client checks no hash, so it also gets what it needs to make sense of the event.
	if c.Type == matrix.TypeRedaction || c.Type == matrix.TypeMember {
		content := rawjson.Value(stripped).Get("content")
		if kept := c.keepSense(content); len(kept) != len(content) {
			stripped = rawjson.Set(stripped, "content", kept)
		}
	}
	if c.Type == matrix.TypeRedaction {
		if target := e.Raw().Get("redacts"); target.IsString() {
			stripped = rawjson.Set(stripped, "redacts", target)
		}
	}
	e.Copy(stripped)
	return nil
}

// keepSense puts a redaction's target, or a leave's marker, back into the
// subject's stripped content.
func (c *subject) keepSense(stripped rawjson.Value) rawjson.Value {
	content := rawjson.Value(c.Content)
	if target := content.Get("redacts"); c.Type == matrix.TypeRedaction && target.IsString() {
		return rawjson.Set(stripped, "redacts", target)
	}
	if membership.Classify(c.Event, "") == membership.Deactivated {
		for key, value := range markedLeave().Members() {
			if value.IsTrue() && content.Get(key).IsTrue() {
				stripped = rawjson.Set(stripped, key, value)
			}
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
	event := rawjson.Set(rawjson.Set(nil, "type", rawjson.AppendString(nil, c.Type)), "content", rawjson.Value(c.Content))
	stripped, err := redaction.Strip(orLatest(c.version), event)
	return c.keepSense(rawjson.Value(stripped).Get("content")), err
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
	stripped, err := redaction.Strip(version, pdu)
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
