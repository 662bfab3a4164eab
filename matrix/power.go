package matrix

import (
	"math"
	"strconv"
	"strings"

	"github.com/lethe/lethe/internal/rawjson"
)

// PowerLevels answers questions about one room's levels. A level that is
// malformed for the room's version counts as absent.
// See https://spec.matrix.org/latest/client-server-api/#mroompower_levels.
type PowerLevels struct {
	version RoomVersion
	create  Event
	content rawjson.Value
	exists  bool // the room has a power levels event
}

// PowerLevels reads the levels from s, which should hold the room's
// m.room.create and m.room.power_levels events. It fails only if s has no
// room version.
func (s State) PowerLevels() (PowerLevels, error) {
	create, _ := s.Event(StateKey{Type: TypeCreate})
	levels, exists := s.Event(StateKey{Type: TypePowerLevels})
	return PowerLevels{s.Version, create, rawjson.Value(levels.Content), exists}, s.Version.Validate()
}

// User returns a user's level. Where creators outrank everyone, theirs is
// [math.MaxInt64].
func (p PowerLevels) User(user UserID) int64 {
	switch {
	case p.version.CreatorsOutrank && p.isCreator(user):
		return math.MaxInt64
	case !p.exists && p.isCreator(user):
		return 100
	}
	return p.first(0, p.content.Get("users", string(user)), p.content.Get("users_default"))
}

// Message returns the level needed to send an event of this type that has no
// state key.
func (p PowerLevels) Message(eventType string) int64 {
	return p.first(0, p.content.Get("events", eventType), p.content.Get("events_default"))
}

// Redact returns the level needed to redact another user's event.
func (p PowerLevels) Redact() int64 { return p.first(50, p.content.Get("redact")) }

func (p PowerLevels) isCreator(user UserID) bool {
	if user == "" {
		return false
	}
	if p.version.CreatorsOutrank {
		for extra := range p.create.field("additional_creators").Elements() {
			if extra.Text() == string(user) {
				return true
			}
		}
	}
	if p.version.CreatorIsSender {
		return p.create.Sender == user
	}
	return p.create.field("creator").Text() == string(user)
}

func (p PowerLevels) first(fallback int64, candidates ...rawjson.Value) int64 {
	for _, v := range candidates {
		if level, ok := p.parse(v); ok {
			return level
		}
	}
	return fallback
}

func (p PowerLevels) parse(v rawjson.Value) (int64, bool) {
	if v.IsString() {
		level, err := strconv.ParseInt(strings.TrimSpace(v.Text()), 10, 64)
		return level, err == nil && p.version.StringLevels
	}
	if level, err := strconv.ParseInt(string(v), 10, 64); err == nil {
		return level, true
	}
	level, err := strconv.ParseFloat(string(v), 64)
	switch {
	case err != nil || !p.version.FloatLevels:
		return 0, false
	case level >= math.MaxInt64:
		return math.MaxInt64, true
	case level <= math.MinInt64:
		return math.MinInt64, true
	}
	return int64(level), true
}
