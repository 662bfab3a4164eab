package syncdelta

import (
	"fmt"

	"github.com/lethe/lethe/internal/reading"
	"github.com/lethe/lethe/internal/syncrule"
)

// Filter returns a host's sync response as the client should see it. Several
// changes to a key collapse to the last. An initial sync loses its tombstones
// and its forgotten rooms. In an incremental one, a forgotten room keeps the
// user's own member events and no other history or data, so that the device
// learns of the leave.
//
// Everything else stays byte for byte, and if nothing changes the result is
// response itself. Filter fails if response is not a JSON object, or with the
// error of req.Forgotten.
func Filter(response []byte, req Request) ([]byte, error) {
	r, err := walk(response, req)
	if err != nil {
		return nil, err
	}
	syncrule.HideData(r)
	if req.Forgotten == nil {
		return r.Rewrite(), nil
	}
	if rooms := syncrule.MayBeForgotten(r); rooms != nil {
		if rooms, err = req.Forgotten(rooms); err != nil {
			return nil, err
		}
		syncrule.HideRooms(r, rooms)
	}
	return r.Rewrite(), nil
}

func walk(response []byte, req Request) (*reading.Response, error) {
	shape := reading.Sync
	if req.Sliding {
		shape = reading.Sliding
	}
	r, err := reading.Walk(response, reading.Request{Shape: shape, Initial: req.Initial, User: req.User, SkipEvents: true})
	if err != nil {
		return nil, fmt.Errorf("syncdelta: %w", err)
	}
	return r, nil
}
