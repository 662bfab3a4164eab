package sqlstore

import (
	"context"
	"database/sql"
	"encoding/json"
	"iter"
	"slices"
	"strconv"
	"time"

	"github.com/lethe/lethe/accountdata"
	"github.com/lethe/lethe/matrix"
)

// AccountData implements [accountdata.Store].
func (s *Store) AccountData(ctx context.Context, key accountdata.Key) (json.RawMessage, error) {
	content, _, err := readOne(ctx, s, column[[]byte],
		`SELECT content FROM lethe_account_data WHERE user_id = $1 AND room_id = $2 AND type = $3`,
		string(key.User), string(key.Room), key.Type)
	return content, err
}

// PutAccountData implements [accountdata.Store].
func (s *Store) PutAccountData(ctx context.Context, entry accountdata.Entry) error {
	deleted := sql.NullInt64{Int64: time.Now().UnixMicro(), Valid: accountdata.IsTombstone(entry.Content)}
	return s.write(ctx, func(tx tx) error {
		// The user's next writer waits here until this one has committed.
		position, _, err := returning(ctx, tx, column[int64], `
			INSERT INTO lethe_account_positions AS p (user_id, last_pos, pruned) VALUES ($1, 1, 0)
			ON CONFLICT (user_id) DO UPDATE SET last_pos = p.last_pos + 1
			RETURNING last_pos`,
			string(entry.User))
		if err != nil {
			return err
		}
		_, err = tx.exec(ctx, `
			INSERT INTO lethe_account_data (user_id, room_id, type, pos, deleted_at, content) VALUES ($1, $2, $3, $4, $5, $6)
			ON CONFLICT (user_id, room_id, type) DO UPDATE
			SET pos = excluded.pos, deleted_at = excluded.deleted_at, content = excluded.content`,
			string(entry.User), string(entry.Room), entry.Type, position, deleted, blob(entry.Content))
		return err
	})
}

// AllAccountData implements [accountdata.Store]. It includes tombstones.
func (s *Store) AllAccountData(ctx context.Context, user matrix.UserID) iter.Seq2[accountdata.Entry, error] {
	scan := func(row scanner) (e accountdata.Entry, err error) {
		e.User = user
		err = row.Scan(&e.Room, &e.Type, (*[]byte)(&e.Content))
		return e, err
	}
	return paged(func(after *accountdata.Entry, limit int) ([]accountdata.Entry, error) {
		query, args := `SELECT room_id, type, content FROM lethe_account_data WHERE user_id = $1`, []any{string(user)}
		if after != nil {
			query, args = query+` AND (room_id, type) > ($2, $3)`, append(args, string(after.Room), after.Type)
		}
		return read(ctx, s, scan, query+` ORDER BY room_id, type LIMIT `+strconv.Itoa(limit), args...)
	})
}

// AccountDataSince implements [accountdata.Log].
func (s *Store) AccountDataSince(ctx context.Context, user matrix.UserID, since int64) (accountdata.Changes, error) {
	type change struct {
		position, pruned int64
		room, typ        sql.NullString // NULL in the one row that says "no changes"
		content          []byte
	}
	scan := func(row scanner) (c change, err error) {
		err = row.Scan(&c.position, &c.pruned, &c.room, &c.typ, &c.content)
		return c, err
	}
	// One statement is one view, at any isolation level.
	rows, err := read(ctx, s, scan, `
		SELECT p.last_pos, p.pruned, d.room_id, d.type, d.content
		FROM lethe_account_positions p LEFT JOIN lethe_account_data d ON d.user_id = p.user_id AND d.pos > $2
		WHERE p.user_id = $1 ORDER BY d.pos`,
		string(user), since)
	var changes accountdata.Changes
	for _, c := range rows {
		changes.Position, changes.Pruned = c.position, c.pruned
		if c.typ.Valid {
			key := accountdata.Key{User: user, Room: matrix.RoomID(c.room.String), Type: c.typ.String}
			changes.Entries = append(changes.Entries, accountdata.Entry{Key: key, Content: c.content})
		}
	}
	return changes, err
}

// PruneTombstones implements [accountdata.Log]. It commits a few users at a time,
// so a call that fails may have pruned some.
func (s *Store) PruneTombstones(ctx context.Context, before time.Time) error {
	for {
		users, err := read(ctx, s, column[string],
			`SELECT user_id FROM lethe_account_data WHERE deleted_at < $1 ORDER BY deleted_at LIMIT `+strconv.Itoa(largestPage),
			before.UnixMicro())
		if len(users) == 0 {
			return err
		}
		last := len(users) < largestPage
		slices.Sort(users)
		users = slices.Compact(users)
		err = s.write(ctx, func(tx tx) error {
			for _, user := range users {
				if err := prune(ctx, tx, user, before); err != nil {
					return err
				}
			}
			return nil
		})
		if err != nil || last {
			return err
		}
	}
}

func prune(ctx context.Context, tx tx, user string, before time.Time) error {
	// As every writer does, take the user's row first: the two statements below
	// then see the same tombstones.
	if _, err := tx.exec(ctx, `UPDATE lethe_account_positions SET pruned = pruned WHERE user_id = $1`, user); err != nil {
		return err
	}
	const tombstones = `FROM lethe_account_data WHERE user_id = $1 AND deleted_at < $2`
	_, err := tx.exec(ctx, `
		UPDATE lethe_account_positions SET pruned = coalesce((SELECT max(pos) `+tombstones+` AND pos > pruned), pruned)
		WHERE user_id = $1`,
		user, before.UnixMicro())
	if err != nil {
		return err
	}
	_, err = tx.exec(ctx, `DELETE `+tombstones, user, before.UnixMicro())
	return err
}
