package deactivation

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"slices"

	"github.com/lethe/lethe/internal/need"
	"github.com/lethe/lethe/matrix"
)

// lister is the optional method that [Store] describes.
type lister interface {
	Deactivations(ctx context.Context, after matrix.UserID, limit int) ([]Record, error)
}

// List returns a page of this server's deactivations, finished or not, in the
// order of their user IDs. Its error matches [errors.ErrUnsupported] if the
// [Store] cannot list.
//
// Pass an empty from for the first page, and the returned next for the page
// after it. The last page has an empty next. A page has at most limit entries,
// or 100 if limit is not positive.
func (s *Service) List(ctx context.Context, from string, limit int) (page []Progress, next string, err error) {
	store, ok := s.cfg.Store.(lister)
	if !ok {
		return nil, "", fmt.Errorf("deactivation: %w: Config.Store has no method Deactivations", errors.ErrUnsupported)
	}
	after := matrix.UserID(from)
	if from != "" && after.Validate() != nil {
		return nil, "", matrix.Errorf(400, "M_INVALID_PARAM", "from is not a cursor of this listing")
	}
	limit = need.Positive(limit, 100)
	for chunk := min(limit, 1000) + 1; ; {
		records, err := store.Deactivations(ctx, after, chunk)
		if err != nil {
			return nil, "", fmt.Errorf("deactivation: listing records: %w", err)
		}
		for _, r := range records {
			if after = r.User; !s.local(r.User) {
				continue
			}
			if len(page) == limit {
				return page, string(page[limit-1].User), nil
			}
			p, err := s.progress(ctx, r, "")
			if err != nil {
				return nil, "", err
			}
			page = append(page, p)
		}
		if len(records) < chunk {
			return page, "", nil
		}
	}
}

// A Plan says what deactivating an account would do now.
type Plan struct {
	// Rooms holds the rooms that the user would leave, in the order of their IDs.
	Rooms []Room

	// Uploads holds the IDs that [Config.Uploads] yields, sorted. These uploads
	// would be deleted if the request had Erase and [Config.DeleteUpload] is set.
	Uploads []string
}

// DryRun returns what deactivating an account would do, and changes nothing. It
// refuses the users whom [Service.Deactivate] refuses.
func (s *Service) DryRun(ctx context.Context, user matrix.UserID) (Plan, error) {
	if err := s.checkAccount(ctx, user); err != nil {
		return Plan{}, err
	}
	var plan Plan
	rooms, _, err := s.rooms(ctx, user)
	if err == nil && s.cfg.Uploads != nil {
		plan.Uploads, err = s.uploads(ctx, user)
	}
	if err != nil {
		return Plan{}, fmt.Errorf("deactivation: %w", err)
	}
	for _, id := range slices.Sorted(maps.Keys(rooms)) {
		plan.Rooms = append(plan.Rooms, Room{ID: id, Membership: rooms[id]})
	}
	return plan, nil
}
