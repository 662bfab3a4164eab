package sqlstore

import (
	"cmp"
	"context"
	"slices"
	"time"

	"github.com/lethe/lethe/matrix"
	"github.com/lethe/lethe/membership"
	"github.com/lethe/lethe/membership/deactivation"
	"github.com/lethe/lethe/redaction/erasure"
)

// SaveForgets implements [membership.Store].
func (s *Store) SaveForgets(ctx context.Context, forgets []membership.Forget) error {
	if len(forgets) == 0 {
		return ctx.Err()
	}
	forgets = slices.SortedFunc(slices.Values(forgets), func(a, b membership.Forget) int {
		return cmp.Or(cmp.Compare(a.User, b.User), cmp.Compare(a.Room, b.Room), cmp.Compare(a.After, b.After))
	})
	const query = `INSERT INTO lethe_forgets (user_id, room_id, event_id) VALUES {rows} ON CONFLICT DO NOTHING`
	return s.write(ctx, func(tx tx) error {
		return insert(ctx, tx, query, forgets, func(f membership.Forget) []any {
			return []any{string(f.User), string(f.Room), string(f.After)}
		})
	})
}

// Forgets implements [membership.Store].
func (s *Store) Forgets(ctx context.Context, user matrix.UserID, rooms []matrix.RoomID) ([]membership.Forget, error) {
	scan := func(row scanner) (membership.Forget, error) {
		f := membership.Forget{User: user}
		err := row.Scan(&f.Room, &f.After)
		return f, err
	}
	return read(ctx, s, scan, `
		SELECT room_id, event_id FROM lethe_forgets
		WHERE user_id = $1 AND room_id {in}(SELECT value FROM {elements}($2)){/in}`,
		string(user), list(rooms))
}

// SaveErasure implements [erasure.Store].
func (s *Store) SaveErasure(ctx context.Context, e erasure.Erasure) error {
	_, err := s.exec(ctx, `
		INSERT INTO lethe_erasures (user_id, at_pos, until_pos) VALUES ($1, $2, $3)
		ON CONFLICT (user_id, at_pos) DO UPDATE SET until_pos = excluded.until_pos`,
		string(e.User), e.At, e.Until)
	return err
}

// Erasures implements [erasure.Store].
func (s *Store) Erasures(ctx context.Context, users []matrix.UserID) ([]erasure.Erasure, error) {
	scan := func(row scanner) (e erasure.Erasure, err error) {
		err = row.Scan(&e.User, &e.At, &e.Until)
		return e, err
	}
	return read(ctx, s, scan, `
		SELECT user_id, at_pos, until_pos FROM lethe_erasures
		WHERE user_id {in}(SELECT value FROM {elements}($1)){/in}`,
		list(users))
}

// SaveDeactivation implements [deactivation.Store].
func (s *Store) SaveDeactivation(ctx context.Context, r deactivation.Record) error {
	_, err := s.exec(ctx, `
		INSERT INTO lethe_deactivations AS d (user_id, since, erase) VALUES ($1, $2, $3)
		ON CONFLICT (user_id) DO UPDATE SET erase = d.erase OR excluded.erase`,
		string(r.User), r.Since.UnixMicro(), r.Erase)
	return err
}

// Deactivation implements [deactivation.Store].
func (s *Store) Deactivation(ctx context.Context, user matrix.UserID) (deactivation.Record, bool, error) {
	scan := func(row scanner) (deactivation.Record, error) {
		var since int64
		var erase bool
		err := row.Scan(&since, &erase)
		return deactivation.Record{User: user, Since: time.UnixMicro(since), Erase: erase}, err
	}
	return readOne(ctx, s, scan, `SELECT since, erase FROM lethe_deactivations WHERE user_id = $1`, string(user))
}

// DeleteDeactivation implements [deactivation.Store].
func (s *Store) DeleteDeactivation(ctx context.Context, user matrix.UserID) error {
	_, err := s.exec(ctx, `DELETE FROM lethe_deactivations WHERE user_id = $1`, string(user))
	return err
}

// Deactivations is the optional method that [deactivation.Store] describes.
func (s *Store) Deactivations(ctx context.Context, after matrix.UserID, limit int) ([]deactivation.Record, error) {
	scan := func(row scanner) (r deactivation.Record, err error) {
		var since int64
		err = row.Scan(&r.User, &since, &r.Erase)
		r.Since = time.UnixMicro(since)
		return r, err
	}
	return read(ctx, s, scan, `
		SELECT user_id, since, erase FROM lethe_deactivations
		WHERE user_id > $1 ORDER BY user_id LIMIT $2`,
		string(after), max(limit, 0))
}

// PurgeAccountData removes some users' account data for a room that has been
// purged. It leaves no tombstones, since no client is shown that room.
func (s *Store) PurgeAccountData(ctx context.Context, room matrix.RoomID, users []matrix.UserID) error {
	if err := room.Validate(); err != nil {
		return err // the empty room ID would select the global data
	}
	_, err := s.exec(ctx, `
		DELETE FROM lethe_account_data
		WHERE room_id = $1 AND user_id {in}(SELECT value FROM {elements}($2)){/in}`,
		string(room), list(users))
	return err
}
