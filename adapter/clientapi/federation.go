package clientapi

import (
	"net/http"
	"strings"

	"github.com/lethe/lethe/matrix"
	"github.com/lethe/lethe/redaction/erasure"
)

// federation applies erasure for the requesting server. Only a successful
// response is filtered, and by then the host has verified that server's
// signature.
func (a *API) federation(r *http.Request, readings []match) (filter, error) {
	viewer := erasure.Viewer{Server: origin(r.Header)}
	return onSuccess(func(response []byte) ([]byte, error) {
		return a.cfg.Erasure.Filter(r.Context(), viewer, readings[0].room, response)
	}), nil
}

// origin returns the server that the X-Matrix headers name. If they name two,
// we cannot know which the host verified, and take neither.
// See https://spec.matrix.org/latest/server-server-api/#request-authentication.
func origin(h http.Header) (server matrix.ServerName) {
	unquote := strings.NewReplacer(`"`, "", `\`, "")
	for _, header := range h.Values("Authorization") {
		scheme, params, _ := strings.Cut(header, " ")
		if !strings.EqualFold(scheme, "X-Matrix") {
			continue
		}
		for param := range strings.SplitSeq(params, ",") {
			key, value, _ := strings.Cut(param, "=")
			if !strings.EqualFold(strings.TrimSpace(key), "origin") {
				continue
			}
			name := matrix.ServerName(unquote.Replace(strings.TrimSpace(value)))
			if name.Validate() != nil || server != "" && name != server {
				return ""
			}
			server = name
		}
	}
	return server
}
