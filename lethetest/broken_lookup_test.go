package lethetest_test

import (
	"context"
	"errors"
	"testing"

	"github.com/lethe/lethe/adapter/memstore"
	"github.com/lethe/lethe/lethetest"
	"github.com/lethe/lethe/matrix"
	"github.com/lethe/lethe/membership"
	"github.com/lethe/lethe/redaction"
	"github.com/lethe/lethe/redaction/erasure"
)

type brokenLookup struct {
	*memstore.Store
	mistake string
}

func (s brokenLookup) Lookup(ctx context.Context, user matrix.UserID, rooms []matrix.RoomID, users []matrix.UserID,
	parents map[matrix.RoomID][]matrix.EventID,
) (_ []membership.Forget, _ []erasure.Erasure, orders []redaction.Order, err error) {
	switch {
	case s.mistake == "needs every list" && len(rooms) == 0:
		return nil, nil, nil, nil
	case s.mistake == "cuts a long list":
		users = first(1000, users)
	}
	for room, ids := range parents {
		if s.mistake == "mixes up the rooms" {
			for _, more := range parents {
				ids = append(ids, first(1, more)...)
			}
		}
		for _, id := range ids {
			on, failure := s.Orders(ctx, room, id)
			orders, err = append(orders, on...), errors.Join(err, failure)
		}
	}
	forgets, forgetsErr := s.Forgets(ctx, user, rooms)
	erasures, erasuresErr := s.Erasures(ctx, users)
	return forgets, erasures, orders, errors.Join(err, forgetsErr, erasuresErr)
}

func TestTheLookupSuiteCatchesMistakes(t *testing.T) {
	catches(t, "clientapi.Lookup", func(t testing.TB, mistake string) { lethetest.TestLookup(t, brokenLookup{memstore.New(), mistake}) },
		flaw{"needs every list", "Lookup returns just the rows"},
		flaw{"mixes up the rooms", "Lookup returns just the rows"},
		flaw{"cuts a long list", "Lookup takes lists of any length"})
}
