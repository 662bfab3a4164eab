package strip

import (
	"github.com/lethe/lethe/internal/rawjson"
	"github.com/lethe/lethe/matrix"
)

// ForClient is [Event] for a copy that a client is served. The copy of a redaction
// keeps its target, or the client would go on showing that event.
func ForClient(version matrix.RoomVersion, eventType string, event rawjson.Value) (rawjson.Value, error) {
	stripped, err := Event(version, event)
	if err != nil || eventType != matrix.TypeRedaction {
		return stripped, err
	}
	if target := event.Get("content", "redacts"); target.IsString() && !version.RedactsInContent {
		stripped = rawjson.Set(stripped, "content", rawjson.Set(nil, "redacts", target))
	}
	if target := event.Get("redacts"); target.IsString() {
		stripped = rawjson.Set(stripped, "redacts", target)
	}
	return stripped, nil
}

// Content is [ForClient] for a content that is served without its event.
func Content(version matrix.RoomVersion, e matrix.Event) (rawjson.Value, error) {
	event := rawjson.Set(rawjson.Set(nil, "type", rawjson.AppendString(nil, e.Type)), "content", rawjson.Value(e.Content))
	stripped, err := ForClient(version, e.Type, event)
	return stripped.Get("content"), err
}

// BreaksJoin reports whether e is a restricted join that would lose the user who
// authorised it, as in room version 8. A server that gets it redacted rejects it,
// and with it each event that cites it. A zero version counts as the worst.
func BreaksJoin(version matrix.RoomVersion, e matrix.Event) bool {
	loses := version.ID == "" || version.KeepAllow && !version.KeepAuthorisingUser
	return loses && e.Membership() == matrix.Join && rawjson.Value(e.Content).Get("join_authorised_via_users_server") != nil
}
