package deactivation

import (
	"cmp"
	"context"
	"crypto/rand"
	"encoding/json"
	"fmt"

	"github.com/lethe/lethe/internal/rawjson"
	"github.com/lethe/lethe/internal/reqbody"
	"github.com/lethe/lethe/matrix"
)

const passwordStage = "m.login.password"

// An Identifier is how a client names an account: by User, by Medium and
// Address, or by Country and Phone. The text is the client's, unchecked.
// See https://spec.matrix.org/latest/client-server-api/#identifier-types.
type Identifier struct {
	User            string // a user ID or a localpart
	Medium, Address string
	Country, Phone  string
}

// Passwords is the host's password check.
type Passwords interface {
	// CheckPassword returns the account that id names if password is its
	// password. It returns "" for a wrong password, an unknown or locked
	// account, and a kind of identifier that the host does not support.
	CheckPassword(ctx context.Context, id Identifier, password string) (matrix.UserID, error)
}

// PasswordAuth returns a [Verifier] with the one flow m.login.password.
// A single stage has nothing to remember, so it keeps no sessions and works
// across processes. It returns nil if passwords is nil.
func PasswordAuth(passwords Passwords) Verifier {
	if passwords == nil {
		return nil
	}
	return passwordAuth{passwords}
}

type passwordAuth struct{ passwords Passwords }

func (p passwordAuth) Verify(ctx context.Context, caller matrix.Caller, raw json.RawMessage) (matrix.UserID, error) {
	var fields reqbody.Fields
	auth := rawjson.Value(raw)
	stage, session := fields.String(auth, "type"), fields.String(auth, "session")
	password, id := fields.String(auth, "password"), identifier(&fields, auth)
	if fields.Err != nil {
		return "", fields.Err
	}
	challenge := func(code, message string) error {
		return &Challenge{
			Flows: []Flow{{Stages: []string{passwordStage}}}, Params: map[string]json.RawMessage{},
			Session: cmp.Or(session, rand.Text()), Code: code, Message: message,
		}
	}
	switch stage {
	case passwordStage:
	case "":
		return "", challenge("", "")
	default:
		return "", challenge("M_UNRECOGNIZED", "the only authentication type offered is "+passwordStage)
	}
	if id == (Identifier{}) {
		id.User = string(caller.User)
	}
	if id != (Identifier{}) && password != "" {
		switch user, err := p.passwords.CheckPassword(ctx, id, password); {
		case err != nil:
			return "", fmt.Errorf("checking the password: %w", err)
		case user != "":
			return user, nil
		}
	}
	return "", challenge("M_FORBIDDEN", "the user or the password is wrong")
}

func identifier(fields *reqbody.Fields, auth rawjson.Value) Identifier {
	id := fields.Object(auth, "identifier")
	if id == nil {
		id = auth // older clients put the same keys beside the password
	}
	switch kind := fields.String(id, "type"); {
	case kind == "m.id.phone":
		// Some clients spell the key "number".
		return Identifier{Country: fields.String(id, "country"), Phone: cmp.Or(fields.String(id, "phone"), fields.String(id, "number"))}
	case kind == "m.id.thirdparty" || fields.String(id, "user") == "":
		return Identifier{Medium: fields.String(id, "medium"), Address: fields.String(id, "address")}
	}
	return Identifier{User: fields.String(id, "user")}
}
