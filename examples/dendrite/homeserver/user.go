package homeserver

import (
	"context"
	"database/sql"
	"errors"
	"fmt"
	"regexp"

	userapi "github.com/matrix-org/dendrite/userapi/api"
)

var localpartSyntax = regexp.MustCompile(`^[a-z0-9._=/+-]{1,64}$`)

// CreateUser makes an account, whether or not registration is open. It reports
// false, and changes nothing, if the name is taken. If an administrator is asked
// for, an ordinary account of that name is an error: anybody may have made it.
func (s *Server) CreateUser(ctx context.Context, localpart, password string, admin bool) (bool, error) {
	if !localpartSyntax.MatchString(localpart) {
		return false, fmt.Errorf("the user name %q must be 1 to 64 of a-z, 0-9 and ._=/+-", localpart)
	}
	server, kind := s.Config.Global.ServerName, userapi.AccountTypeUser
	if admin {
		kind = userapi.AccountTypeAdmin
	}
	switch account, err := s.Accounts.GetAccountByLocalpart(ctx, localpart, server); {
	case err == nil && admin && account.AccountType != kind:
		return false, fmt.Errorf("the account %s exists already and is no administrator; choose another name", localpart)
	case !errors.Is(err, sql.ErrNoRows):
		return false, err
	}
	var res userapi.PerformAccountCreationResponse
	err := s.UserAPI.PerformAccountCreation(ctx, &userapi.PerformAccountCreationRequest{
		AccountType: kind, Localpart: localpart, ServerName: server, Password: password,
	}, &res)
	if err == nil && !res.AccountCreated {
		// Dendrite drops the cause.
		err = fmt.Errorf("the account %s was not created; a password has at most 72 bytes", localpart)
	}
	return err == nil, err
}
