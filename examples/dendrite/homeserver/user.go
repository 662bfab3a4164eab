package homeserver

import (
	"context"
	"fmt"
	"regexp"

	userapi "github.com/matrix-org/dendrite/userapi/api"
)

var localpartSyntax = regexp.MustCompile(`^[a-z0-9._=/+-]{1,64}$`)

// CreateUser makes an account, whether or not registration is open. It reports
// false, and changes nothing, if the name is taken.
func (s *Server) CreateUser(ctx context.Context, localpart, password string) (bool, error) {
	if !localpartSyntax.MatchString(localpart) {
		return false, fmt.Errorf("the user name %q must be 1 to 64 of a-z, 0-9 and ._=/+-", localpart)
	}
	server := s.Config.Global.ServerName
	if free, err := s.Accounts.CheckAccountAvailability(ctx, localpart, server); err != nil || !free {
		return false, err
	}
	var res userapi.PerformAccountCreationResponse
	err := s.UserAPI.PerformAccountCreation(ctx, &userapi.PerformAccountCreationRequest{
		AccountType: userapi.AccountTypeUser, Localpart: localpart, ServerName: server, Password: password,
	}, &res)
	if err == nil && !res.AccountCreated {
		// Dendrite drops the cause.
		err = fmt.Errorf("the account %s was not created; a password has at most 72 bytes", localpart)
	}
	return err == nil, err
}
