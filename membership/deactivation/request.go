package deactivation

import (
	"encoding/json"
	"strings"

	"github.com/lethe/lethe/internal/reqbody"
	"github.com/lethe/lethe/matrix"
)

// A Request is the body of POST /account/deactivate.
type Request struct {
	// Auth is the auth object, or nil. It may hold a password: never log it.
	Auth json.RawMessage

	// IDServer, if set, is the one identity server to unbind from: a server
	// name, optionally with a path.
	IDServer string

	Erase bool
}

// ParseRequest reads a request body. Errors are [*matrix.Error] values.
func ParseRequest(body []byte, limits matrix.Limits) (Request, error) {
	object, err := reqbody.ParseOptional(body, limits)
	if err != nil {
		return Request{}, err
	}
	var fields reqbody.Fields
	req := Request{
		Auth:     json.RawMessage(fields.Object(object, "auth")),
		IDServer: fields.String(object, "id_server"),
		Erase:    fields.Bool(object, "erase"),
	}
	if fields.Err != nil {
		return Request{}, fields.Err
	}
	if req.IDServer != "" && !validIDServer(req.IDServer) {
		return Request{}, matrix.Errorf(400, "M_INVALID_PARAM", "id_server must be a host, optionally with a port and a path, and no scheme")
	}
	return req, nil
}

func validIDServer(idServer string) bool {
	name, path, _ := strings.Cut(idServer, "/")
	odd := func(r rune) bool { return r <= ' ' || r >= 0x7f || strings.ContainsRune(`?#\`, r) }
	return len(idServer) <= 512 && matrix.ServerName(name).Validate() == nil && !strings.ContainsFunc(path, odd)
}
