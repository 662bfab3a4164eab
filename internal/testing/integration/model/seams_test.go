package model

import (
	"context"
	"encoding/json"
	"iter"
	"slices"
	"time"

	"github.com/lethe/lethe/accountdata"
	"github.com/lethe/lethe/internal/seq"
	"github.com/lethe/lethe/matrix"
	"github.com/lethe/lethe/membership"
	"github.com/lethe/lethe/membership/deactivation"
	"github.com/lethe/lethe/queue"
	"github.com/lethe/lethe/redaction"
	"github.com/lethe/lethe/redaction/erasure"
)

// seams is the host and the store as the library sees them. It embeds neither,
// so no method can get round call.
type seams struct{ w *world }

type ctx = context.Context

func (s seams) do(c ctx, name string, do func(ctx) error) error {
	_, err := call(c, s.w, name, func(c ctx) (struct{}, error) { return struct{}{}, do(c) })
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
	for i, out := range batch {
		var err error
		results[i], err = call(c, s.w, "Send", func(c ctx) (matrix.Sent, error) {
			sent, err := s.w.host.Send(c, []matrix.Outgoing{out})
			if err != nil {
				return matrix.Sent{}, err
			}
			s.w.noteSent(c.Value(taskKey{}).(*task), out, sent[0])
			return sent[0], nil
		})
		if err != nil && i == 0 {
			return nil, err
		} else if err != nil {
			results[i].Err = err
		}
	}
	return results, nil
}

func (s seams) Lock(c ctx, user matrix.UserID) error {
	return s.do(c, "Lock", func(c ctx) error {
		if u := s.w.user(user); u.locked == never {
			u.locked = s.w.tick()
		}
		return s.w.host.Lock(c, user)
	})
}

func (s seams) Bindings(c ctx, user matrix.UserID) ([]deactivation.Binding, error) {
	return call(c, s.w, "Bindings", func(c ctx) ([]deactivation.Binding, error) { return s.w.host.Bindings(c, user) })
}

func (s seams) EraseData(c ctx, user matrix.UserID) error {
	return s.do(c, "EraseData", func(c ctx) error { return s.w.host.EraseData(c, user) })
}

func (s seams) CheckPassword(c ctx, id deactivation.Identifier, password string) (matrix.UserID, error) {
	return call(c, s.w, "CheckPassword", func(c ctx) (matrix.UserID, error) { return s.w.host.CheckPassword(c, id, password) })
}

func (s seams) Unbind(c ctx, user matrix.UserID, b deactivation.Binding) error {
	return s.do(c, "Unbind", func(ctx) error {
		u := s.w.user(user)
		u.unbound = u.unbound || b == u.binding
		return nil
	})
}

func (s seams) AccountData(c ctx, key accountdata.Key) (json.RawMessage, error) {
	return call(c, s.w, "AccountData", func(c ctx) (json.RawMessage, error) { return s.w.data.AccountData(c, key) })
}

func (s seams) PutAccountData(c ctx, e accountdata.Entry) error {
	return s.do(c, "PutAccountData", func(c ctx) error { return s.w.data.PutAccountData(c, e) })
}

func (s seams) AllAccountData(c ctx, user matrix.UserID) iter.Seq2[accountdata.Entry, error] {
	return list(c, s.w, "AllAccountData", func(c ctx) iter.Seq2[accountdata.Entry, error] { return s.w.data.AllAccountData(c, user) })
}

func (s seams) AccountDataSince(c ctx, user matrix.UserID, since int64) (accountdata.Changes, error) {
	return call(c, s.w, "AccountDataSince", func(c ctx) (accountdata.Changes, error) { return s.w.store.AccountDataSince(c, user, since) })
}

func (s seams) PruneTombstones(c ctx, before time.Time) error {
	return s.do(c, "PruneTombstones", func(c ctx) error { return s.w.store.PruneTombstones(c, before) })
}

func (s seams) SaveOrders(c ctx, orders []redaction.Order) error {
	return s.do(c, "SaveOrders", func(c ctx) error { return s.w.store.SaveOrders(c, orders) })
}

func (s seams) Orders(c ctx, room matrix.RoomID, parent matrix.EventID) ([]redaction.Order, error) {
	return call(c, s.w, "Orders", func(c ctx) ([]redaction.Order, error) { return s.w.store.Orders(c, room, parent) })
}

func (s seams) SaveTransaction(c ctx, key string, event matrix.EventID, expires time.Time) error {
	return s.do(c, "SaveTransaction", func(c ctx) error { return s.w.store.SaveTransaction(c, key, event, expires) })
}

func (s seams) Transaction(c ctx, key string) (matrix.EventID, error) {
	return call(c, s.w, "Transaction", func(c ctx) (matrix.EventID, error) { return s.w.store.Transaction(c, key) })
}

func (s seams) SaveForgets(c ctx, forgets []membership.Forget) error {
	return s.do(c, "SaveForgets", func(c ctx) error { return s.w.store.SaveForgets(c, forgets) })
}

func (s seams) Forgets(c ctx, user matrix.UserID, rooms []matrix.RoomID) ([]membership.Forget, error) {
	return call(c, s.w, "Forgets", func(c ctx) ([]membership.Forget, error) { return s.w.store.Forgets(c, user, rooms) })
}

func (s seams) SaveErasure(c ctx, e erasure.Erasure) error {
	return s.do(c, "SaveErasure", func(c ctx) error { return s.w.store.SaveErasure(c, e) })
}

func (s seams) Erasures(c ctx, users []matrix.UserID) ([]erasure.Erasure, error) {
	return call(c, s.w, "Erasures", func(c ctx) ([]erasure.Erasure, error) { return s.w.store.Erasures(c, users) })
}

func (s seams) SaveDeactivation(c ctx, r deactivation.Record) error {
	return s.do(c, "SaveDeactivation", func(c ctx) error { return s.w.store.SaveDeactivation(c, r) })
}

func (s seams) Deactivation(c ctx, user matrix.UserID) (deactivation.Record, bool, error) {
	return find(c, s.w, "Deactivation", func(c ctx) (deactivation.Record, bool, error) { return s.w.store.Deactivation(c, user) })
}

func (s seams) DeleteDeactivation(c ctx, user matrix.UserID) error {
	return s.do(c, "DeleteDeactivation", func(c ctx) error { return s.w.store.DeleteDeactivation(c, user) })
}

func (s seams) PutJobs(c ctx, jobs []queue.Job) error {
	return s.do(c, "PutJobs", func(c ctx) error { return s.w.store.PutJobs(c, jobs) })
}

func (s seams) ClaimJob(c ctx, claim queue.Claim) (queue.Job, bool, error) {
	return find(c, s.w, "ClaimJob", func(c ctx) (queue.Job, bool, error) { return s.w.store.ClaimJob(c, claim) })
}

func (s seams) SaveJob(c ctx, job queue.Job) error {
	return s.do(c, "SaveJob", func(c ctx) error { return s.w.store.SaveJob(c, job) })
}

func (s seams) Jobs(c ctx, f queue.Filter) iter.Seq2[queue.Job, error] {
	return list(c, s.w, "Jobs", func(c ctx) iter.Seq2[queue.Job, error] { return s.w.store.Jobs(c, f) })
}
