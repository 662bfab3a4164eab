package model

import (
	"context"
	"iter"
	"slices"
	"time"

	"github.com/lethe/lethe/internal/seq"
	"github.com/lethe/lethe/matrix"
	"github.com/lethe/lethe/membership/deactivation"
)

// seams is the host and the store as the library sees them. It embeds neither,
// so no method can get round call.
type seams struct{ w *world }

type ctx = context.Context

func (s seams) do(c ctx, name string, do func(ctx) error) error {
	_, err := call(c, s.w, name, func(c ctx) (struct{}, error) {
		if name != "SaveJob" && name != "PutJobs" {
			s.w.changes++
		}
		return struct{}{}, do(c)
	})
	return err
}

// list makes a listing that, if it fails after taking effect, does so half-way.
func list[T any](c ctx, w *world, name string, open func(ctx) iter.Seq2[T, error]) iter.Seq2[T, error] {
	return func(yield func(T, error) bool) {
		var items []T
		_, err := call(c, w, name, func(c ctx) (_ struct{}, err error) {
			items, err = seq.Collect(open(c))
			return struct{}{}, err
		})
		if err != nil {
			items = items[:len(items)/2]
		}
		for _, item := range items {
			if !yield(item, nil) {
				return
			}
		}
		if err != nil {
			yield(*new(T), err)
		}
	}
}

// find is call for a method that also says whether it found anything.
func find[T any](c ctx, w *world, name string, do func(ctx) (T, bool, error)) (T, bool, error) {
	var found bool
	v, err := call(c, w, name, func(c ctx) (v T, err error) {
		v, found, err = do(c)
		return v, err
	})
	return v, found && err == nil, err
}

func (s seams) State(c ctx, room matrix.RoomID, keys []matrix.StateKey) (matrix.State, error) {
	return call(c, s.w, "State", func(c ctx) (matrix.State, error) { return s.w.host.State(c, room, keys) })
}

func (s seams) Events(c ctx, room matrix.RoomID, ids []matrix.EventID) ([]matrix.Event, error) {
	return call(c, s.w, "Events", func(c ctx) ([]matrix.Event, error) { return s.w.host.Events(c, room, ids) })
}

func (s seams) History(c ctx, room matrix.RoomID, q matrix.HistoryQuery) iter.Seq2[matrix.Event, error] {
	return list(c, s.w, "History", func(c ctx) iter.Seq2[matrix.Event, error] { return s.w.host.History(c, room, q) })
}

func (s seams) Position(c ctx) (int64, error) { return call(c, s.w, "Position", s.w.host.Position) }

// Children lags, and shrinks as children are redacted.
func (s seams) Children(c ctx, room matrix.RoomID, parent matrix.EventID) iter.Seq2[matrix.EventID, error] {
	return list(c, s.w, "Children", func(c ctx) iter.Seq2[matrix.EventID, error] {
		return seq.Load(func() ([]matrix.EventID, error) {
			ids, err := seq.Collect(s.w.host.Children(c, room, parent))
			return slices.DeleteFunc(ids, func(id matrix.EventID) bool { return time.Now().Before(s.w.byID[id].indexed) }), err
		})
	})
}

func (s seams) Rooms(c ctx, user matrix.UserID) iter.Seq2[deactivation.Room, error] {
	return list(c, s.w, "Rooms", func(c ctx) iter.Seq2[deactivation.Room, error] { return s.w.host.Rooms(c, user) })
}

// Send counts each item as a call, so that a fault can strike inside a batch. A
// fault in the first fails the whole batch.
func (s seams) Send(c ctx, batch []matrix.Outgoing) ([]matrix.Sent, error) {
	results := make([]matrix.Sent, len(batch))
	t := taskOf(c)
	for i, out := range batch {
		var err error
		s.w.beginSend(t, &out)
		results[i], err = call(c, s.w, "Send", func(c ctx) (matrix.Sent, error) {
			sent, err := s.w.host.Send(c, []matrix.Outgoing{out})
			if err != nil {
				return matrix.Sent{}, err
			}
			s.w.noteSent(t, out, sent[0])
			return sent[0], nil
		})
		if t.sending = nil; err != nil && i == 0 {
			return nil, err
		} else if err != nil {
			results[i].Err = err
		}
	}
	return results, nil
}

// Veto lets a suspended user redact nothing but their own events.
func (s seams) Veto(c ctx, requester matrix.UserID, e matrix.Event) error {
	_, err := call(c, s.w, "Veto", func(ctx) (_ struct{}, err error) {
		if s.w.user(requester).suspended && e.Sender != requester {
			err = matrix.Errorf(403, "M_USER_SUSPENDED", "the account is suspended")
		}
		return struct{}{}, err
	})
	return err
}

func (s seams) Lock(c ctx, user matrix.UserID) error {
	return s.do(c, "Lock", func(c ctx) error {
		if u := s.w.noteClosing(user, "locked"); u.locked == never {
			u.locked = s.w.tick()
		}
		return s.w.host.Lock(c, user)
	})
}

func (s seams) Bindings(c ctx, user matrix.UserID) ([]deactivation.Binding, error) {
	return call(c, s.w, "Bindings", func(c ctx) ([]deactivation.Binding, error) { return s.w.host.Bindings(c, user) })
}

func (s seams) EraseData(c ctx, user matrix.UserID) error {
	return s.do(c, "EraseData", func(c ctx) error {
		s.w.noteClosing(user, "emptied")
		return s.w.host.EraseData(c, user)
	})
}

func (s seams) Uploads(c ctx, user matrix.UserID) iter.Seq2[string, error] {
	return list(c, s.w, "Uploads", func(c ctx) iter.Seq2[string, error] { return s.w.host.Uploads(c, user) })
}

func (s seams) DeleteUpload(c ctx, user matrix.UserID, id string) error {
	return s.do(c, "DeleteUpload", func(c ctx) error {
		s.w.noteClosing(user, "rid of an upload")
		return s.w.host.DeleteUpload(c, user, id)
	})
}

func (s seams) CheckPassword(c ctx, id deactivation.Identifier, password string) (matrix.UserID, error) {
	return call(c, s.w, "CheckPassword", func(c ctx) (matrix.UserID, error) { return s.w.host.CheckPassword(c, id, password) })
}

func (s seams) Unbind(c ctx, user matrix.UserID, b deactivation.Binding) error {
	return s.do(c, "Unbind", func(ctx) error {
		u := s.w.noteClosing(user, "unbound")
		u.unbound = u.unbound || b == u.binding
		return nil
	})
}
