package matrix_test

import (
	"encoding/json"
	"testing"
	"time"

	"github.com/lethe/lethe/matrix"
)

func TestAnErrorMarshalsToAMatrixBody(t *testing.T) {
	for want, e := range map[string]matrix.Error{
		`{"errcode":"M_FORBIDDEN","error":"a \"b\"\n"}`:        {Status: 403, Code: "M_FORBIDDEN", Message: "a \"b\"\n"},
		`{"errcode":"M_LIMIT","error":"","retry_after_ms":2}`:  {Code: "M_LIMIT", RetryAfter: 1001 * time.Microsecond},
		`{"errcode":"M_PAST","error":""}`:                      {Code: "M_PAST", RetryAfter: -time.Second},
		`{"soft_logout":true,"errcode":"M_TOKEN","error":"m"}`: {Code: "M_TOKEN", Message: "m", Extra: []byte(`{"soft_logout":true,"errcode":"X"}`)},
		`{"errcode":"M_BROKEN","error":""}`:                    {Code: "M_BROKEN", Extra: []byte(`{"a":`)},
	} {
		byPointer, err1 := json.Marshal(&e)
		byValue, err2 := json.Marshal(e)
		if string(byPointer) != want || string(byValue) != want {
			t.Errorf("got %s (%v) and %s (%v), want %s", byPointer, err1, byValue, err2, want)
		}
	}
}
