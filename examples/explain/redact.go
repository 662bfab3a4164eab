package main

import (
	"bytes"
	"cmp"
	"fmt"
	"slices"

	"github.com/lethe/lethe/internal/rawjson"
	"github.com/lethe/lethe/matrix"
	"github.com/lethe/lethe/redaction"
)

// skipTarget is for the children of a target that may not be redacted: a server
// refuses the whole request.
const skipTarget redaction.Skip = "target-not-permitted"

func redact(a archive, opts options, r report) error {
	target, err := a.find(opts.target, r)
	if err != nil {
		return err
	}
	state, err := a.state(target.Room, opts, r)
	if err != nil {
		return err
	}
	permission, err := redaction.NewPermission(state, opts.user)
	if err != nil {
		return err
	}
	order := redaction.NewOrder(redaction.Request{
		Caller:   matrix.Caller{User: opts.user},
		Room:     target.Room,
		RelTypes: opts.relTypes,
	}, target.Event)

	var refused redaction.Skip
	if permission.Check(target.Event) != "" {
		refused = skipTarget
	}
	r.decision(target.ID, permission.Check(target.Event))
	redacted := a.redacted(target.Room, state.Version)
	for _, child := range a.children(target.ID) {
		child.Redacted = redacted[child.ID]
		r.decision(child.ID, cmp.Or(refused, order.Check(child), permission.Check(child)))
	}
	return nil
}

func (r report) decision(id matrix.EventID, skip redaction.Skip) {
	if skip == "" {
		r.row(string(id), "redact")
	} else {
		r.row(string(id), "skip", string(skip))
	}
}

func (a archive) find(id matrix.EventID, r report) (*event, error) {
	i := slices.IndexFunc(a.history, func(e *event) bool { return e.ID == id })
	if i < 0 {
		return nil, fmt.Errorf("no event in the file has the event_id %s", field(string(id)))
	}
	first := a.history[i]
	if slices.ContainsFunc(a.history[i:], func(e *event) bool {
		return e.ID == id && (e.Type != first.Type || e.Sender != first.Sender || !bytes.Equal(e.Content, first.Content))
	}) {
		r.note("different events have the ID %s; assuming that the oldest is meant, of type %s", field(string(id)), field(first.Type))
	}
	return first, nil
}

// children returns each event that relates to parent, once.
func (a archive) children(parent matrix.EventID) (children []matrix.Event) {
	seen := map[matrix.EventID]bool{parent: true}
	for _, e := range a.history {
		if relation, ok := e.Relation(); ok && relation.Parent == parent && !seen[e.ID] {
			children = append(children, e.Event)
			seen[e.ID] = e.ID != ""
		}
	}
	return children
}

// redacted returns the events that the file shows to be redacted. A server
// passes on only the redactions that it has applied.
func (a archive) redacted(room matrix.RoomID, version matrix.RoomVersion) map[matrix.EventID]bool {
	ids := map[matrix.EventID]bool{}
	for _, e := range a.history {
		if e.Redacted {
			ids[e.ID] = true
		}
		if e.Type != matrix.TypeRedaction || e.Room != room {
			continue
		}
		id := e.raw.Get("redacts").Text()
		if version.RedactsInContent {
			id = cmp.Or(rawjson.Value(e.Content).Get("redacts").Text(), id)
		}
		ids[matrix.EventID(id)] = true
	}
	delete(ids, "")
	return ids
}

// state returns a room's latest state, and assumes what the file leaves out.
func (a archive) state(room matrix.RoomID, opts options, r report) (matrix.State, error) {
	version, err := a.version(room, opts.version)
	if err != nil {
		return matrix.State{}, err
	}
	if version.ID == "" {
		r.note("no create event gives the room's version; assuming one that allows all that the file holds (see -room-version)")
		version = matrix.RoomVersion{ID: "unknown", FloatLevels: true, StringLevels: true, RedactsInContent: true}
	}
	state := matrix.State{Version: version}
	spoke := false
	for _, e := range a.history {
		if e.Room == room && e.StateKey != nil {
			state.Events = append(state.Events, e.Event)
		}
		spoke = spoke || e.Room == room && e.Sender == opts.user
	}

	create, user := a.creates[room], string(opts.user)
	_, hasLevels := state.Event(matrix.StateKey{Type: matrix.TypePowerLevels})
	if !hasLevels {
		r.note("the file has no power levels for the room; assuming the defaults")
	}
	if create == nil && (!hasLevels || version.CreatorsOutrank) {
		r.note("the file has no create event for the room; assuming that %s did not create it", field(user))
	}
	switch _, known := state.Event(matrix.MemberKey(opts.user)); {
	case known:
	case create != nil && !create.background && !spoke:
		r.note("the file starts at the room's creation and has no event of %s; assuming that they never joined", field(user))
	default:
		r.note("the file has no member event for %s; assuming that they are joined", field(user))
		state.Events = append(state.Events, matrix.Event{Type: matrix.TypeMember, StateKey: &user, Content: []byte(`{"membership":"join"}`)})
	}
	return state, nil
}
