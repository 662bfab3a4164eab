package erasure

import (
	"context"
	"fmt"
	"slices"

	"github.com/lethe/lethe/internal/history"
	"github.com/lethe/lethe/internal/rawjson"
	"github.com/lethe/lethe/matrix"
)

// A Viewer is who a response is for: a user, or a server if User is empty. A
// server gets the original of an event if any of its users would. The zero
// Viewer is entitled to no original.
type Viewer struct {
	User   matrix.UserID
	Server matrix.ServerName
}

// Hidden reports for each event whether the viewer must get a redacted copy
// (redaction.Strip) in its place. It reads ID, Room, Sender, Type, StateKey and
// Content; if it needs a Content that is nil, it loads the event from the host.
// Unlike [Service.Filter], it does not look into unsigned.
//
// These events of an erased user stay whole:
//
//   - Room state that is still in force, or the room would break for newcomers.
//     Member events, and state whose key is the user's ID, are not room state.
//   - A leave that holds only the marker, and a redaction without a reason.
//   - For any viewer but a user, each event whose copy would lose something that
//     the room's authorisation rules read.
//
// Someone else's member event is hidden too if it holds an erased user's name or
// avatar. An erased user's event that the host does not know is hidden.
func (s *Service) Hidden(ctx context.Context, viewer Viewer, events []matrix.Event) ([]bool, error) {
	cases := make([]*subject, len(events))
	var users []matrix.UserID
	for i, e := range events {
		cases[i] = &subject{Event: e, forServer: viewer.User == ""}
		users = append(users, e.Sender, cases[i].about())
	}
	erasures, err := s.erasures(ctx, users)
	if err != nil {
		return nil, err
	}
	j := s.judge(viewer, erasures)
	if err := j.complete(ctx, cases); err != nil {
		return nil, err
	}
	if err := j.decide(ctx, cases); err != nil {
		return nil, err
	}
	hidden := make([]bool, len(events))
	for i, c := range cases {
		hidden[i] = c.verdict != whole
	}
	return hidden, nil
}

// A verdict says how an event is served.
type verdict int

const (
	whole       verdict = iota
	withoutName         // someone else's member event loses the erased user's name and avatar
	copied
)

// A subject is an event to decide on, and then the decision.
type subject struct {
	matrix.Event
	pdu       rawjson.Value // the event's text, if its ID has to be computed
	forServer bool
	past      bool // it is a prev_content, so it is not in force and authorises nothing

	// The erasures that bear on it: words has those that would take all of its
	// content, and name those that would take only a name and an avatar.
	words, name []Erasure

	verdict verdict
	version matrix.RoomVersion
}

// about returns the state key as a user ID, which it may not be.
func (c *subject) about() matrix.UserID {
	if c.StateKey == nil {
		return ""
	}
	return matrix.UserID(*c.StateKey)
}

// A judge decides for one viewer, with the erasures of one read of the store.
type judge struct {
	*knowledge
	viewer Viewer
	erased map[matrix.UserID][]Erasure
}

func (s *Service) judge(viewer Viewer, erasures []Erasure) judge {
	return judge{s.known, viewer, byUser(erasures)}
}

// complete loads the content that a caller has left out, where it matters.
func (j judge) complete(ctx context.Context, cases []*subject) error {
	lacking := slices.DeleteFunc(slices.Clone(cases), func(c *subject) bool {
		matters := c.Type == matrix.TypeMember || c.Type == matrix.TypeRedaction
		return c.Content != nil || !matters || j.erased[c.Sender] == nil && j.erased[c.about()] == nil
	})
	for _, inRoom := range byRoom(lacking) {
		events, err := history.Load(ctx, j.host, inRoom[0].Room, idsOf(inRoom), eventsPerCall)
		if err != nil {
			return fmt.Errorf("erasure: %w", err)
		}
		contents := make(map[matrix.EventID][]byte, len(events))
		for _, e := range events {
			if e.Room == inRoom[0].Room {
				contents[e.ID] = e.Content
			}
		}
		for _, c := range inRoom {
			c.Content = contents[c.ID]
		}
	}
	return nil
}

// decide sets each subject's verdict.
func (j judge) decide(ctx context.Context, cases []*subject) error {
	var open []*subject
	for _, c := range cases {
		// Where the room is not known, this first verdict stands.
		j.suspect(c)
		if c.settle(new(sight)); c.verdict != whole {
			open = append(open, c)
		}
	}
	for _, inRoom := range byRoom(open) {
		if err := j.decideInRoom(ctx, inRoom); err != nil {
			return fmt.Errorf("erasure: %w", err)
		}
	}
	for _, c := range open {
		if c.forServer && !c.past && authorises(c.version, c.Event) {
			c.verdict = whole
		}
	}
	return nil
}

// suspect notes the erasures that bear on a subject.
func (j judge) suspect(c *subject) {
	c.Position = 0 // only the host's own record counts
	member, own := c.Type == matrix.TypeMember, j.viewer.User != "" && c.about() == j.viewer.User
	switch {
	case j.viewer.User != "" && c.Sender == j.viewer.User:
		return
	case c.past:
	case c.Type == matrix.TypeCreate && c.StateKey != nil && *c.StateKey == "":
		return // it is always in force, and may not name its room
	case member && own && c.ID == "":
		return // the viewer's pending invite comes as stripped state
	}
	if erasures := j.erased[c.Sender]; erasures != nil && !wordless(c.Event) {
		c.words = erasures
	}
	erasures := j.erased[c.about()]
	switch {
	case erasures == nil || own || c.about() == c.Sender:
	case !member:
		c.words = slices.Concat(c.words, erasures)
	default:
		if _, named := nameless(rawjson.Value(c.Content)); named {
			c.name = erasures
		}
	}
}

// settle sets the verdict for a viewer with this sight.
func (c *subject) settle(s *sight) {
	hides := func(erasures []Erasure) bool {
		return slices.ContainsFunc(erasures, func(e Erasure) bool { return c.Position <= e.Until && !s.couldSee(c.Event, e.At) })
	}
	switch {
	case hides(c.words):
		c.verdict = copied
	case !hides(c.name):
		c.verdict = whole
	case c.forServer && !c.past:
		c.verdict = copied // anything between whole and redacted fails the content hash
	default:
		c.verdict = withoutName
	}
}

// byRoom groups the subjects that have a room, in order of first appearance.
func byRoom(all []*subject) (groups [][]*subject) {
	index := map[matrix.RoomID]int{}
	for _, c := range all {
		i, ok := index[c.Room]
		if !ok {
			if c.Room.Validate() != nil {
				continue
			}
			i, index[c.Room], groups = len(groups), len(groups), append(groups, nil)
		}
		groups[i] = append(groups[i], c)
	}
	return groups
}

func (j judge) decideInRoom(ctx context.Context, cases []*subject) error {
	room := cases[0].Room
	version, err := j.version(ctx, room)
	if err != nil {
		return err
	}
	if err := j.recognise(ctx, cases); err != nil {
		return err
	}
	var latest int64
	for _, c := range cases {
		if c.version = version; c.pdu != nil {
			c.ID = eventID(version, c.pdu)
		}
		for _, erasures := range [][]Erasure{c.words, c.name} {
			for _, e := range erasures {
				latest = max(latest, e.At)
			}
		}
	}
	stored, err := j.facts(ctx, cases)
	if err != nil {
		return err
	}
	sight, err := j.sight(ctx, j.viewer, room, latest)
	if err != nil {
		return err
	}
	for _, c := range cases {
		known, ok := stored[c.ID]
		if c.Position = known.position; ok && c.Position <= 0 {
			return fmt.Errorf("the host's Events gave %q no Position", c.ID)
		}
		c.settle(sight)
	}
	if err := j.spareStateInForce(ctx, cases); err != nil || version.ID != "" {
		return err
	}
	return j.refuseToGuess(ctx, cases)
}
