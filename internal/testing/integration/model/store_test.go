package model

import (
	"encoding/json"
	"iter"
	"slices"
	"time"

	"github.com/lethe/lethe"
	"github.com/lethe/lethe/accountdata"
	"github.com/lethe/lethe/adapter/clientapi"
	"github.com/lethe/lethe/matrix"
	"github.com/lethe/lethe/membership"
	"github.com/lethe/lethe/membership/deactivation"
	"github.com/lethe/lethe/queue"
	"github.com/lethe/lethe/redaction"
	"github.com/lethe/lethe/redaction/erasure"
)

func (s seams) store() lethe.Store {
	if s.w.PlainStore {
		return plainStore{s}
	}
	return s
}

// A plainStore is a host's own: it has no optional method, and follows no hint.
type plainStore struct{ lethe.Store }

func (s plainStore) PutJobs(c ctx, jobs []queue.Job) error {
	jobs = slices.Clone(jobs)
	for i := range jobs {
		jobs[i].Yield = false
	}
	return s.Store.PutJobs(c, jobs)
}

func (s plainStore) ClaimJob(c ctx, claim queue.Claim) (queue.Job, bool, error) {
	return s.Store.ClaimJob(c, queue.Claim{Kinds: claim.Kinds, Now: claim.Now, Until: claim.Until, Lease: claim.Lease})
}

func (s plainStore) Jobs(c ctx, f queue.Filter) iter.Seq2[queue.Job, error] {
	return s.Store.Jobs(c, queue.Filter{User: f.User, Room: f.Room, Kind: f.Kind, State: f.State})
}

// lookup returns the store's way to read all at once, if it has one.
func (s seams) lookup() clientapi.Lookup {
	if store, ok := s.w.store.(clientapi.Lookup); ok && !s.w.PlainStore {
		return lookup{s.w, store}
	}
	return nil
}

type lookup struct {
	w     *world
	store clientapi.Lookup
}

func (l lookup) Lookup(c ctx, user matrix.UserID, rooms []matrix.RoomID, users []matrix.UserID, parents map[matrix.RoomID][]matrix.EventID) (
	forgets []membership.Forget, erasures []erasure.Erasure, orders []redaction.Order, err error,
) {
	orders, err = call(c, l.w, "Lookup", func(c ctx) (orders []redaction.Order, err error) {
		forgets, erasures, orders, err = l.store.Lookup(c, user, rooms, users, parents)
		return orders, err
	})
	return forgets, erasures, orders, err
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
	return s.do(c, "SaveOrders", func(c ctx) error {
		if slices.ContainsFunc(orders, func(o redaction.Order) bool { return len(o.RelTypes) > 0 }) {
			taskOf(c).ordered = true
		}
		return s.w.store.SaveOrders(c, orders)
	})
}

func (s seams) Orders(c ctx, room matrix.RoomID, parent matrix.EventID) ([]redaction.Order, error) {
	return call(c, s.w, "Orders", func(c ctx) ([]redaction.Order, error) { return s.w.store.Orders(c, room, parent) })
}

func (s seams) RoomOrders(c ctx, room matrix.RoomID, after redaction.OrderID, limit int) ([]redaction.Order, error) {
	return call(c, s.w, "RoomOrders", func(c ctx) ([]redaction.Order, error) { return s.w.store.RoomOrders(c, room, after, limit) })
}

func (s seams) DeleteOrders(c ctx, room matrix.RoomID, ids []redaction.OrderID) error {
	return s.do(c, "DeleteOrders", func(c ctx) error { return s.w.store.DeleteOrders(c, room, ids) })
}

func (s seams) SaveReport(c ctx, id string, parts map[string][]byte, expires time.Time) error {
	return s.do(c, "SaveReport", func(c ctx) error { return s.w.store.SaveReport(c, id, parts, expires) })
}

func (s seams) Report(c ctx, id string) (map[string][]byte, error) {
	return call(c, s.w, "Report", func(c ctx) (map[string][]byte, error) { return s.w.store.Report(c, id) })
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
	return s.do(c, "PutJobs", func(c ctx) error {
		s.w.notePut(taskOf(c), jobs)
		return s.w.store.PutJobs(c, jobs)
	})
}

func (s seams) ClaimJob(c ctx, claim queue.Claim) (queue.Job, bool, error) {
	return find(c, s.w, "ClaimJob", func(c ctx) (queue.Job, bool, error) {
		job, ok, err := s.w.store.ClaimJob(c, claim)
		if ok {
			s.w.noteClaim(taskOf(c), job.ID)
		}
		return job, ok, err
	})
}

func (s seams) SaveJob(c ctx, job queue.Job) error {
	return s.do(c, "SaveJob", func(c ctx) error { return s.w.store.SaveJob(c, job) })
}

func (s seams) Jobs(c ctx, f queue.Filter) iter.Seq2[queue.Job, error] {
	return list(c, s.w, "Jobs", func(c ctx) iter.Seq2[queue.Job, error] { return s.w.store.Jobs(c, f) })
}

func (s seams) CountJobs(c ctx) ([]queue.Stats, error) {
	return call(c, s.w, "CountJobs", s.w.store.CountJobs)
}
