package membership

import (
	"context"
	"sync"

	"github.com/lethe/lethe/internal/history"
	"github.com/lethe/lethe/matrix"
)

// abandoned reports whether each local user who ever entered the room has
// forgotten it.
func (s *Service) abandoned(ctx context.Context, room matrix.RoomID) (bool, error) {
	var queries []matrix.HistoryQuery
	if user := s.witnesses.get(room); user != "" {
		queries = append(queries, matrix.HistoryQuery{Type: matrix.TypeMember, Key: string(user)})
	}
	for _, name := range s.names {
		queries = append(queries, matrix.HistoryQuery{Type: matrix.TypeMember, Server: name})
	}
	for _, q := range queries {
		users, err := history.Read(ctx, s.cfg.Host, room, q)
		if err != nil {
			return false, err
		}
		for key, events := range users {
			user := matrix.UserID(key)
			if !reentered(events, nil) || user.Validate() != nil {
				continue
			}
			if forgotten, err := s.Forgotten(ctx, user, room); err != nil || len(forgotten) == 0 {
				s.witnesses.set(room, user)
				return false, err
			}
		}
	}
	return true, nil
}

// witnesses holds, for some rooms, a user who was last seen to remember it.
// Asking about them first spares reading every member's history on each leave
// from a large room.
type witnesses struct {
	mu     sync.Mutex
	byRoom map[matrix.RoomID]matrix.UserID
}

func (w *witnesses) get(room matrix.RoomID) matrix.UserID {
	w.mu.Lock()
	defer w.mu.Unlock()
	return w.byRoom[room]
}

func (w *witnesses) set(room matrix.RoomID, user matrix.UserID) {
	const most = 1024
	w.mu.Lock()
	defer w.mu.Unlock()
	if w.byRoom == nil || len(w.byRoom) >= most {
		w.byRoom = map[matrix.RoomID]matrix.UserID{}
	}
	w.byRoom[room] = user
}
