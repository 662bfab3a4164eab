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

const typeEncrypted = "m.room.encrypted"

func redact(a archive, opts options, r report) error {
	target, err := a.find(opts, r)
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
	var refused redaction.Skip
	if permission.Check(target.Event) != "" {
		refused = skipTarget
	}
	r.decision(target.ID, permission.Check(target.Event))

	redacted, children := a.redacted(target.Room, state.Version), a.children(target.ID)
	req := redaction.Request{Caller: matrix.Caller{User: opts.user}, Room: target.Room, RelTypes: opts.relTypes}
	parents := []matrix.Event{target.Event}
	for range opts.descendants + 1 {
		var gone []matrix.Event
		for _, parent := range parents {
			order := redaction.NewOrder(req, parent)
			for _, child := range children[parent.ID] {
				child.Redacted = redacted[child.ID]
				skip := cmp.Or(refused, order.Check(child), permission.Check(child))
				if r.decision(child.ID, skip); skip == "" && child.ID != "" {
					gone = append(gone, child)
				}
			}
		}
		parents, req.RelTypes = gone, []string{redaction.AnyType} // below the children, every type goes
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

func (a archive) find(opts options, r report) (*event, error) {
	id := opts.target
	i := slices.IndexFunc(a.history, func(e *event) bool { return e.ID == id })
	if i < 0 {
		return a.imagine(opts, r)
	}
	first := a.history[i]
	if slices.ContainsFunc(a.history[i:], func(e *event) bool {
		return e.ID == id && (e.Type != first.Type || e.Sender != first.Sender || !bytes.Equal(e.Content, first.Content))
	}) {
		r.note("different events have the ID %s; assuming that the oldest is meant, of type %s", field(string(id)), field(first.Type))
	}
	return first, nil
}

// imagine stands in for a target of which the file has only the children, as a
// response of /relations does.
func (a archive) imagine(opts options, r report) (*event, error) {
	children := a.children(opts.target)[opts.target]
	if len(children) == 0 {
		return nil, fmt.Errorf("no event in the file has the event_id %s", field(string(opts.target)))
	}
	target := matrix.Event{ID: opts.target, Room: children[0].Room, Sender: opts.user, Type: "m.room.message"}
	if slices.ContainsFunc(children, func(e matrix.Event) bool { return e.Type == typeEncrypted }) {
		target.Type = typeEncrypted
	}
	r.note("the file has only the children of %s; assuming that it is an %s of %s without a relation (add the event to the file)",
		field(string(target.ID)), target.Type, field(string(opts.user)))
	return &event{Event: target}, nil
}

// children returns the events that relate to each parent. Each is listed once
// and the target never, so that relations which form a ring come to an end.
func (a archive) children(target matrix.EventID) map[matrix.EventID][]matrix.Event {
	children, seen := map[matrix.EventID][]matrix.Event{}, map[matrix.EventID]bool{target: true}
	for _, e := range a.history {
		if relation, ok := e.Relation(); ok && !seen[e.ID] {
			children[relation.Parent] = append(children[relation.Parent], e.Event)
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
	case create != nil && !create.background && !create.synced && !spoke:
		r.note("the file has the room's create event and no event of %s; assuming that they never joined", field(user))
	default:
		r.note("the file has no member event for %s; assuming that they are joined", field(user))
		state.Events = append(state.Events, matrix.Event{Type: matrix.TypeMember, StateKey: &user, Content: []byte(`{"membership":"join"}`)})
	}
	return state, nil
}
