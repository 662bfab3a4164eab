package erasure

import (
	"context"
	"crypto/sha256"
	"encoding/base64"
	"fmt"
	"slices"
	"strings"

	"github.com/lethe/lethe/internal/history"
	"github.com/lethe/lethe/internal/rawjson"
	"github.com/lethe/lethe/matrix"
	"github.com/lethe/lethe/redaction"
)

// A Viewer is who a response is for: a user, or else a server, which keeps what
// any of its users keeps. The zero Viewer keeps nothing.
type Viewer struct {
	User   matrix.UserID
	Server matrix.ServerName
}

// Hidden reports for each event whether the viewer must get a redacted copy
// ([redaction.Strip]) in its place. It reads ID, Room, Sender, Type and
// StateKey, and does not look into bundled events, as [Service.Filter] does.
//
// State that is still in force stays whole, member events aside, or the room
// would break for newcomers. An erased user's event that the host does not know
// is hidden.
func (s *Service) Hidden(ctx context.Context, viewer Viewer, events []matrix.Event) ([]bool, error) {
	cases := make([]*subject, len(events))
	senders := make([]matrix.UserID, len(events))
	for i, e := range events {
		cases[i], senders[i] = &subject{Event: e}, e.Sender
	}
	erased, err := s.erasures(ctx, senders)
	if err != nil {
		return nil, err
	}
	if err := s.judge(ctx, viewer, erased, cases); err != nil {
		return nil, err
	}
	hidden := make([]bool, len(events))
	for i, c := range cases {
		hidden[i] = c.hidden
	}
	return hidden, nil
}

// A subject is an event to decide on, and then the decision.
type subject struct {
	matrix.Event
	pdu rawjson.Value // the event's text, if its ID has to be computed

	hidden  bool
	version matrix.RoomVersion
}

// stateKey returns the key of a state event that stays whole while in force.
func stateKey(e matrix.Event) (matrix.StateKey, bool) {
	if e.StateKey == nil || e.Type == matrix.TypeMember {
		return matrix.StateKey{}, false
	}
	return matrix.StateKey{Type: e.Type, Key: *e.StateKey}, true
}

// storable keeps from the host a key that its database might refuse: a sender
// can make one up inside unsigned.
func storable(key matrix.StateKey) bool { return !strings.Contains(key.Type+key.Key, "\x00") }

func (s *Service) judge(ctx context.Context, viewer Viewer, erased map[matrix.UserID][]Erasure, all []*subject) error {
	all = slices.DeleteFunc(slices.Clone(all), func(c *subject) bool {
		// A create event is always in force, and may not name its room.
		key, _ := stateKey(c.Event)
		// The viewer's pending invite comes as stripped state, with no ID.
		invite := c.ID == "" && c.Type == matrix.TypeMember && c.StateKey != nil && viewer.User != "" && *c.StateKey == string(viewer.User)
		return erased[c.Sender] == nil || c.Sender == viewer.User || invite || key == matrix.StateKey{Type: matrix.TypeCreate}
	})
	for _, c := range all {
		c.hidden = true
	}
	for _, cases := range byRoom(all) {
		if err := s.judgeRoom(ctx, viewer, erased, cases); err != nil {
			return fmt.Errorf("erasure: %w", err)
		}
	}
	return nil
}

// byRoom groups the subjects that have a room, in order of first appearance.
func byRoom(all []*subject) (groups [][]*subject) {
	index := map[matrix.RoomID]int{}
	for _, c := range all {
		if c.Room.Validate() != nil {
			continue
		}
		i, ok := index[c.Room]
		if !ok {
			i, index[c.Room], groups = len(groups), len(groups), append(groups, nil)
		}
		groups[i] = append(groups[i], c)
	}
	return groups
}

// judgeRoom clears hidden where the viewer keeps the original.
func (s *Service) judgeRoom(ctx context.Context, viewer Viewer, erased map[matrix.UserID][]Erasure, cases []*subject) error {
	room := cases[0].Room
	var keys []matrix.StateKey
	for _, c := range cases {
		if key, ok := stateKey(c.Event); ok && storable(key) {
			keys = append(keys, key)
		}
	}
	// The create event is asked for so that there is always a key.
	state, err := s.cfg.Host.State(ctx, room, append(keys, matrix.StateKey{Type: matrix.TypeCreate}))
	if err != nil {
		return fmt.Errorf("reading room state: %w", err)
	}
	current := map[matrix.StateKey]matrix.Event{}
	for _, e := range state.Events {
		if key, ok := stateKey(e); ok {
			current[key] = e
		}
	}
	for _, c := range cases {
		if c.version = state.Version; c.pdu != nil {
			c.ID = eventID(state.Version, c.pdu)
		}
	}
	stored, err := s.stored(ctx, cases)
	if err != nil {
		return err
	}
	members, visibilities, err := s.past(ctx, viewer, room)
	if err != nil {
		return err
	}
	for _, c := range cases {
		if key, ok := stateKey(c.Event); ok {
			// The stripped state of an invite has no IDs to compare.
			if now, ok := current[key]; ok && (now.ID == c.ID || c.ID == "" && c.pdu == nil && now.Sender == c.Sender) {
				c.hidden = false
				continue
			}
		}
		known, ok := stored[c.ID]
		if c.Position = known.Position; ok && c.Position <= 0 {
			return fmt.Errorf("the host's Events gave %q no Position", c.ID)
		}
		at, covered := firstCovering(erased[c.Sender], c.Position)
		c.hidden = covered
		for _, memberships := range members {
			c.hidden = c.hidden && !CouldSee(c.Event, at, memberships, visibilities)
		}
	}
	return nil
}

func firstCovering(erasures []Erasure, position int64) (at int64, covered bool) {
	for _, e := range erasures {
		if position <= e.Until && (!covered || e.At < at) {
			at, covered = e.At, true
		}
	}
	return at, covered
}

// stored loads the host's own record of some subjects of one room.
func (s *Service) stored(ctx context.Context, cases []*subject) (map[matrix.EventID]matrix.Event, error) {
	const perCall = 500
	room := cases[0].Room
	var ids []matrix.EventID
	for _, c := range cases {
		if c.ID.Validate() == nil {
			ids = append(ids, c.ID)
		}
	}
	byID := make(map[matrix.EventID]matrix.Event, len(ids))
	for chunk := range slices.Chunk(ids, perCall) {
		events, err := s.cfg.Host.Events(ctx, room, chunk)
		if err != nil {
			return nil, fmt.Errorf("loading events: %w", err)
		}
		for _, e := range events {
			if e.Room == room {
				byID[e.ID] = e
			}
		}
	}
	return byID, nil
}

// past returns the member events of each user that the viewer stands for, and
// the room's history visibility events.
func (s *Service) past(ctx context.Context, viewer Viewer, room matrix.RoomID) (members map[string][]matrix.Event, visibilities []matrix.Event, err error) {
	q := matrix.HistoryQuery{Type: matrix.TypeMember, Key: string(viewer.User)}
	switch {
	case viewer == Viewer{}:
		return nil, nil, nil
	case viewer.User == "":
		q.Server = viewer.Server
	}
	if members, err = history.Read(ctx, s.cfg.Host, room, q); err != nil {
		return nil, nil, err
	}
	settings, err := history.Read(ctx, s.cfg.Host, room, matrix.HistoryQuery{Type: matrix.TypeHistoryVisibility})
	return members, settings[""], err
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
