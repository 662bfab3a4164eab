// Package digest derives short stable keys from text.
package digest

import (
	"crypto/sha256"
	"encoding/base64"
	"encoding/binary"
)

// Of returns 32 URL-safe characters that differ for any two lists of parts.
// Stores and hosts keep these keys, so the function must never change.
func Of[S ~string](parts ...S) string {
	h := sha256.New()
	var buf []byte
	for _, part := range parts {
		buf = append(binary.AppendUvarint(buf[:0], uint64(len(part))), part...)
		h.Write(buf)
	}
	return base64.RawURLEncoding.EncodeToString(h.Sum(nil)[:24])
}
