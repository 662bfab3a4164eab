package redaction

import (
	"context"
	"fmt"

	"github.com/lethe/lethe/matrix"
)

// events loads events by ID, trusting the host for neither order nor uniqueness.
func (s *Service) events(ctx context.Context, room matrix.RoomID, ids []matrix.EventID) (map[matrix.EventID]matrix.Event, error) {
	events, err := s.cfg.Host.Events(ctx, room, ids)
	if err != nil {
		return nil, fmt.Errorf("redaction: loading events: %w", err)
	}
	byID := make(map[matrix.EventID]matrix.Event, len(events))
	for _, e := range events {
		byID[e.ID] = e
	}
	return byID, nil
}

// children reads the listings to their end before anything is redacted: an
// index that shrinks meanwhile could skip entries, and the host's cursor might
// hold the only connection to a database that the store shares.
func (s *Service) children(ctx context.Context, room matrix.RoomID, parents ...matrix.EventID) ([]matrix.EventID, error) {
	var ids []matrix.EventID
	for _, parent := range parents {
		for id, err := range s.cfg.Host.Children(ctx, room, parent) {
			if err != nil {
				return nil, fmt.Errorf("redaction: listing children: %w", err)
			}
			ids = append(ids, id)
		}
	}
	return distinct(ids), nil
}
