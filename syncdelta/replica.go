package syncdelta

import (
	"bytes"
	"encoding/json"
	"maps"
	"slices"

	"github.com/lethe/lethe/accountdata"
	"github.com/lethe/lethe/internal/syncrule"
	"github.com/lethe/lethe/matrix"
)

// A Replica is a client's copy of its account data. The zero Replica is empty
// and ready to use. It is not safe for concurrent use.
type Replica struct {
	// AutoForget drops a room's data when a /sync response lists the room as
	// left. Set it if the server's capabilities say that it forgets on leave.
	AutoForget bool

	rooms map[matrix.RoomID]map[string]json.RawMessage
}

// Apply brings the replica up to date with a sync response. An initial one
// replaces everything. Only req.Initial and req.Sliding matter. If response is
// not a JSON object, Apply fails and changes nothing.
func (r *Replica) Apply(response []byte, req Request) error {
	o, err := walk(response, req)
	if err != nil {
		return err
	}
	if req.Initial || r.rooms == nil {
		r.rooms = map[matrix.RoomID]map[string]json.RawMessage{}
	}
	for id := range syncrule.FreshRooms(o) {
		r.Forget(id)
	}
	for _, l := range o.Data {
		if r.rooms[l.Room] == nil {
			r.rooms[l.Room] = map[string]json.RawMessage{}
		}
		for _, e := range l.Events {
			switch {
			case !e.Type.IsString() || !e.Content.IsObject():
			case e.Content.IsEmptyObject():
				delete(r.rooms[l.Room], e.Type.Text())
			default:
				r.rooms[l.Room][e.Type.Text()] = json.RawMessage(bytes.Clone(e.Content))
			}
		}
	}
	for _, room := range o.Sections {
		if room.Left && r.AutoForget {
			r.Forget(room.Room)
		}
	}
	return nil
}

// Forget drops a room's data, as a client does when it forgets the room.
func (r *Replica) Forget(room matrix.RoomID) {
	if room != "" {
		delete(r.rooms, room)
	}
}

// Get returns the content of a type in a room, or globally if room is empty. It
// is nil if there is none.
func (r *Replica) Get(room matrix.RoomID, dataType string) json.RawMessage {
	return r.rooms[room][dataType]
}

// Entries returns everything, sorted by room and type. The keys have no User.
func (r *Replica) Entries() []accountdata.Entry {
	var entries []accountdata.Entry
	for _, room := range slices.Sorted(maps.Keys(r.rooms)) {
		for _, dataType := range slices.Sorted(maps.Keys(r.rooms[room])) {
			key := accountdata.Key{Room: room, Type: dataType}
			entries = append(entries, accountdata.Entry{Key: key, Content: r.Get(room, dataType)})
		}
	}
	return entries
}
