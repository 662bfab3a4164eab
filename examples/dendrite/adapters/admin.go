package adapters

import (
	"context"

	"github.com/lethe/lethe/matrix"
)

// Exists is deactivation.Config.Exists. Unlike Dendrite's look-up of an account,
// it takes no other letter case for the same name.
func (h *Host) Exists(ctx context.Context, user matrix.UserID) (bool, error) {
	localpart, server := split(user)
	free, err := h.Accounts.CheckAccountAvailability(ctx, localpart, server)
	return !free && err == nil, err
}
