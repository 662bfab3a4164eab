package identity

import (
	"crypto"
	"crypto/rand"
	"encoding/base64"
	"fmt"
	"strings"

	"github.com/lethe/lethe/internal/rawjson"
	"github.com/lethe/lethe/matrix"
	"github.com/lethe/lethe/membership/deactivation"
)

type signer struct {
	origin matrix.ServerName
	keyID  string
	key    crypto.Signer
}

type signers map[matrix.ServerName]signer

func unbindContent(user matrix.UserID, b deactivation.Binding) []byte {
	return fmt.Appendf(nil, `{"mxid":%s,"threepid":{"address":%s,"medium":%s}}`,
		quote(string(user)), quote(b.Address), quote(b.Medium))
}

func quote(text string) []byte { return rawjson.AppendString(nil, text) }

// authorization signs a request as federation does, except that identity
// servers look for the key destination_is. The signed URI starts at /_matrix
// even if idServer has a path, which a proxy removes before the server sees it.
// See https://spec.matrix.org/latest/server-server-api/#request-authentication.
func (s signer) authorization(idServer string, content []byte) (string, error) {
	signature, err := s.sign(fmt.Appendf(nil, `{"method":"POST","uri":%s,"origin":%s,"destination_is":%s,"content":%s}`,
		quote(unbindPath), quote(string(s.origin)), quote(idServer), content))
	if err != nil {
		return "", err
	}
	return fmt.Sprintf(`X-Matrix origin="%s",key="%s",sig="%s",destination="%s"`,
		s.origin, s.keyID, signature, strings.ReplaceAll(idServer, `"`, `\"`)), nil
}

// See https://spec.matrix.org/latest/appendices/#signing-json.
func (s signer) sign(object []byte) (string, error) {
	canonical, err := rawjson.Canonical(object)
	if err != nil {
		return "", err
	}
	signature, err := s.key.Sign(rand.Reader, canonical, crypto.Hash(0))
	if err != nil {
		return "", fmt.Errorf("signing: %w", err)
	}
	return base64.RawStdEncoding.EncodeToString(signature), nil
}
