package deactivation

import (
	"context"
	"encoding/json"
	"fmt"

	"github.com/lethe/lethe/matrix"
)

// A Verifier runs user-interactive authentication. [PasswordAuth] returns
// one; a host with other flows plugs in its own.
// See https://spec.matrix.org/latest/client-server-api/#user-interactive-authentication-api.
type Verifier interface {
	// Verify returns the user whom auth proves, or a [*Challenge] if it proves
	// nobody yet. Auth is nil if the request has none, and caller is zero if it
	// has no token. The service compares the result with the caller.
	//
	// A session must not be tied to the rest of the body: a user may tick
	// "erase" after the challenge.
	Verify(ctx context.Context, caller matrix.Caller, auth json.RawMessage) (matrix.UserID, error)
}

// A Challenge is the error that asks a client for more proof. Its JSON form is
// the body of the 401.
type Challenge struct {
	Flows     []Flow                     `json:"flows"`
	Params    map[string]json.RawMessage `json:"params"`
	Session   string                     `json:"session"`
	Completed []string                   `json:"completed,omitempty"`

	// Code and Message say why the last attempt failed, if one did.
	Code    string `json:"errcode,omitempty"`
	Message string `json:"error,omitempty"`
}

// A Flow is a series of stages that together prove a user.
type Flow struct {
	Stages []string `json:"stages"`
}

// Error says that authentication is incomplete.
func (c *Challenge) Error() string { return "deactivation: more authentication is required" }

// Authorize returns the account that a request may deactivate, and changes
// nothing. The caller is zero if the request has no token; the credentials then
// name the account. A guest, and credentials that prove someone other than the
// caller, are 403.
func (s *Service) Authorize(ctx context.Context, caller matrix.Caller, req Request) (matrix.UserID, error) {
	if caller.Guest {
		return "", matrix.Errorf(403, "M_GUEST_ACCESS_FORBIDDEN", "a guest account cannot be deactivated")
	}
	user := caller.User
	if user == "" || s.cfg.SkipAuth == nil || !s.cfg.SkipAuth(caller) {
		if s.cfg.Auth == nil {
			return "", matrix.Errorf(403, "M_FORBIDDEN", "this server does not let users deactivate their own accounts")
		}
		proved, err := s.cfg.Auth.Verify(ctx, caller, req.Auth)
		if err != nil {
			return "", fmt.Errorf("deactivation: authenticating: %w", err)
		}
		if !s.local(proved) {
			return "", fmt.Errorf("deactivation: the credentials prove %q, who is not a user of Config.ServerName, %s, or of Config.OtherServerNames", proved, s.cfg.ServerName)
		}
		if user != "" && proved != user {
			return "", matrix.Errorf(403, "M_FORBIDDEN", "the credentials are not those of this account")
		}
		user = proved
	}
	if s.cfg.Veto != nil {
		if err := s.cfg.Veto(ctx, user); err != nil {
			return "", fmt.Errorf("deactivation: vetoed: %w", err)
		}
	}
	return user, nil
}
