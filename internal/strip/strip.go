// Package strip is the redaction algorithm, and the copies that are made with it.
package strip

import (
	"fmt"

	"github.com/lethe/lethe/internal/rawjson"
	"github.com/lethe/lethe/matrix"
)

// Event returns what a redaction leaves of an event; redaction.Strip has the contract.
func Event(version matrix.RoomVersion, event []byte) ([]byte, error) {
	if err := version.Validate(); err != nil {
		return nil, err
	}
	var p parts
	if err := p.read(event); err != nil {
		return nil, fmt.Errorf("redaction: not an event: %w", err)
	}
	if !version.KeepLegacyKeys {
		p.top[topMembership], p.top[topOrigin], p.top[topPrevState] = nil, nil, nil
	}
	eventType := p.top[topType].TextBytes()
	for i := range contentKeys {
		if p.content[i] != nil && !Keeps(&version, eventType, contentKeys[i]) {
			p.content[i] = nil
		}
	}
	if string(eventType) != matrix.TypeCreate || !version.KeepCreateContent || !p.top[topContent].IsObject() {
		p.top[topContent] = nil
	}
	return p.write(), nil
}

// Keeps reports whether a redaction leaves a key in the content of an event type.
func Keeps(v *matrix.RoomVersion, eventType []byte, key string) bool {
	switch string(eventType) {
	case matrix.TypeMember:
		return key == "membership" ||
			key == "join_authorised_via_users_server" && v.KeepAuthorisingUser ||
			key == "third_party_invite" && v.KeepThirdPartySigned
	case matrix.TypeCreate:
		return key == "creator"
	case "m.room.join_rules":
		return key == "join_rule" || key == "allow" && v.KeepAllow
	case matrix.TypePowerLevels:
		switch key {
		case "ban", "events", "events_default", "kick", "redact", "state_default", "users", "users_default":
			return true
		}
		return key == "invite" && v.KeepInviteLevel
	case matrix.TypeHistoryVisibility:
		return key == "history_visibility"
	case "m.room.aliases":
		return key == "aliases" && v.KeepAliases
	case matrix.TypeRedaction:
		return key == "redacts" && v.RedactsInContent
	}
	return false
}

// Every key that some room version keeps, in the order of writing.
var (
	topKeys = [...]string{
		"auth_events", "content", "depth", "event_id", "hashes", "membership", "origin", "origin_server_ts",
		"prev_events", "prev_state", "room_id", "sender", "signatures", "state_key", "type",
	}
	contentKeys = [...]string{
		"aliases", "allow", "ban", "creator", "events", "events_default", "history_visibility", "invite",
		"join_authorised_via_users_server", "join_rule", "kick", "membership", "redact", "redacts",
		"state_default", "third_party_invite", "users", "users_default",
	}
)

// Places in those lists.
const (
	topContent        = 1
	topMembership     = 5
	topOrigin         = 6
	topPrevState      = 9
	topType           = 14
	contentThirdParty = 15 // stands for the value of its "signed" key
)

// parts holds the values of those keys. The type may follow the content, so one
// pass has to note every candidate.
type parts struct {
	top     [len(topKeys)]rawjson.Value
	content [len(contentKeys)]rawjson.Value
}

func place(keys []string, key []byte) int {
	for i, k := range keys {
		if k == string(key) {
			return i
		}
	}
	return -1
}

func (p *parts) read(event []byte) error {
	s := rawjson.ScanObject(event)
	for m := s.Object(); m.Next(&s); {
		switch i := place(topKeys[:], m.Key); {
		case i == topContent:
			start := s.Pos()
			p.readContent(&s)
			p.top[i] = s.Since(start)
		case i >= 0:
			p.top[i] = s.Skip()
		}
	}
	return s.End()
}

func (p *parts) readContent(s *rawjson.Scanner) {
	clear(p.content[:])
	for m := s.Object(); m.Next(s); {
		switch i := place(contentKeys[:], m.Key); {
		case i == contentThirdParty:
			p.content[i] = nil
			for f := s.Object(); f.Next(s); {
				if string(f.Key) == "signed" {
					p.content[i] = s.Skip()
				}
			}
		case i >= 0:
			p.content[i] = s.Skip()
		}
	}
}

func (p *parts) write() []byte {
	const fixed = len(`{"content":{{"signed":}}}`)
	out := append(make([]byte, 0, fixed+size(topKeys[:], p.top[:])+size(contentKeys[:], p.content[:])), '{')
	for i, value := range p.top {
		switch {
		case value != nil:
			out = append(appendKey(out, topKeys[i]), value...)
		case i == topContent:
			out = p.appendContent(appendKey(out, topKeys[i]))
		}
	}
	return append(out, '}')
}

func (p *parts) appendContent(out []byte) []byte {
	out = append(out, '{')
	for i, value := range p.content {
		switch {
		case value == nil:
		case i == contentThirdParty:
			out = append(appendKey(out, contentKeys[i]), `{"signed":`...)
			out = append(append(out, value...), '}')
		default:
			out = append(appendKey(out, contentKeys[i]), value...)
		}
	}
	return append(out, '}')
}

func size(keys []string, values []rawjson.Value) (n int) {
	for i, value := range values {
		if value != nil {
			n += len(`,"":`) + len(keys[i]) + len(value)
		}
	}
	return n
}

func appendKey(out []byte, key string) []byte {
	if out[len(out)-1] != '{' {
		out = append(out, ',')
	}
	return append(append(append(out, '"'), key...), '"', ':')
}
