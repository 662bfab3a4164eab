package reqbody_test

import (
	"bytes"
	"cmp"
	"context"
	"encoding/json"
	"errors"
	"maps"
	"reflect"
	"regexp"
	"slices"
	"strings"
	"testing"
	"unicode/utf8"

	"github.com/lethe/lethe/accountdata"
	"github.com/lethe/lethe/internal/testing/jsontest"
	"github.com/lethe/lethe/matrix"
	"github.com/lethe/lethe/membership/deactivation"
	"github.com/lethe/lethe/redaction"
)

// The limits are low enough for the fuzzer to cross.
var fuzzLimits = matrix.Limits{AccountData: 300, Body: 400, Depth: 5, RelTypes: 3}

// FuzzRequests gives one body to the parser of every route.
func FuzzRequests(f *testing.F) {
	for _, body := range []string{
		`{"reason":"spam","with_rel_types":["m.thread","*"],"org.matrix.msc3912.with_relations":["m.thread","\u0061"]}`,
		`{"reason":null,"Reason":1,"with_rel_types":["a","b","c","d"]}`,
		`{"with_rel_types":["` + strings.Repeat("x", 256) + `"]}`,
		`{"redacts":"$a","red\u0061cts":"$b","Redactſ":"$c","with_rel_types":[], "org.example" : {"a":[1]},"x":1,"x":2}`, `{"redacts":1}`,
		`{"with_rel_types":[1],"erase":"true"}`,
		`{"erase":false,"erase":true,"id_server":"id.example:8090/v2","auth":{"type":"m.login.password","session":"s","password":"p","identifier":{"type":"m.id.user","user":"a"}}}`,
		`{"auth":{"type":"m.login.password","password":"p","identifier":{"type":"m.id.phone","country":"GB","phone":"1","number":"2"}}}`,
		`{"auth":{"type":"m.login.password","password":"p","medium":"email","address":"a@x"}}`,
		`{"auth":{"type":"m.login.password","password":7}}`, `{"id_server":"https://id.example/?"}`,
		"\ufeff { } ", "\ufeff", " ", "{\x00}\x00", "{\"a\":\"\xff\"}", `{"a":[[[[[]]]]]}`, `[]`, `null`, `{"a":1,}`, strings.Repeat(" ", 401),
	} {
		f.Add([]byte(body))
	}
	f.Fuzz(func(t *testing.T, body []byte) {
		object, codes := plainBody(t, body, fuzzLimits.AccountData)
		content, err := accountdata.ParseContent(body, fuzzLimits)
		if accepted(t, err, codes) {
			jsontest.Equal(t, "content", content, object)
			if accountdata.IsTombstone(content) != (len(object) == 0) || !bytes.Contains(body, content) {
				t.Fatalf("content %s is misread or respelled", content)
			}
		}

		object, codes = plainBody(t, body, fuzzLimits.Body)
		if len(body) <= fuzzLimits.Body && strings.Trim(strings.TrimPrefix(string(body), "\ufeff"), " \t\r\n") == "" {
			object, codes = nil, ""
		}
		compareRedact(t, body, object, codes)
		compareDeactivate(t, body, object, codes)
	})
}

// plainBody returns the object in body, or else the codes that it may be refused
// with.
func plainBody(t *testing.T, body []byte, limit int) (object jsontest.Object, codes string) {
	if len(body) > limit {
		return nil, "M_TOO_LARGE"
	}
	body = bytes.TrimPrefix(body, []byte("\ufeff"))
	value, ok := jsontest.Decode(t, body)
	switch {
	case !utf8.Valid(body):
		return nil, "M_NOT_JSON"
	case !ok && bytes.Count(body, []byte("["))+bytes.Count(body, []byte("{")) > fuzzLimits.Depth:
		return nil, "M_NOT_JSON M_BAD_JSON" // whichever fault comes first
	case !ok:
		return nil, "M_NOT_JSON"
	}
	if depth, _ := jsontest.Shape(body); depth > fuzzLimits.Depth || !jsontest.Is[jsontest.Object](value) {
		return nil, "M_BAD_JSON"
	}
	return value.(jsontest.Object), ""
}

// accepted checks that err has one of codes, or is nil if there are none.
func accepted(t *testing.T, err error, codes string) bool {
	t.Helper()
	refusal, ok := errors.AsType[*matrix.Error](err)
	if (err != nil || codes != "") && (!ok || !slices.Contains(strings.Fields(codes), refusal.Code)) {
		t.Fatalf("error = %v, want %q", err, codes)
	}
	return err == nil
}

func codeIf(fault bool, code string) string {
	if fault {
		return code
	}
	return ""
}

// mistyped reports whether any of the optional fields is there and is no T.
func mistyped[T any](object any, keys ...string) bool {
	return slices.ContainsFunc(keys, func(key string) bool { return jsontest.Get(object, key) != nil && !jsontest.Is[T](object, key) })
}

func compareRedact(t *testing.T, body []byte, object jsontest.Object, codes string) {
	const stable, unstable = "with_rel_types", "org.matrix.msc3912.with_relations"
	bad, long := mistyped[string](object, "reason") || mistyped[[]any](object, stable, unstable), false
	var types []string
	for _, element := range slices.Concat(jsontest.As[[]any](object, stable), jsontest.As[[]any](object, unstable)) {
		text, ok := element.(string)
		types, bad, long = append(types, text), bad || !ok, long || len(text) > 255
	}
	slices.Sort(types)
	types = slices.Compact(types)
	codes = cmp.Or(codes, codeIf(bad || len(types) > fuzzLimits.RelTypes, "M_BAD_JSON"), codeIf(long, "M_INVALID_PARAM"))

	req, err := redaction.ParseRequest(body, fuzzLimits)
	if accepted(t, err, codes) {
		listed := object[stable] != nil || object[unstable] != nil
		if req.Reason != jsontest.As[string](object, "reason") || !slices.Equal(req.RelTypes, types) || (req.RelTypes != nil) != listed || req.Target != "" {
			t.Fatalf("the redaction is read as %+v", req)
		}
		extra := maps.Clone(object)
		maps.DeleteFunc(extra, func(key string, _ any) bool {
			return key == "reason" || key == stable || key == unstable || strings.EqualFold(key, "redacts")
		})
		if len(extra) > 0 || req.Extra != nil {
			jsontest.Equal(t, "Extra", req.Extra, extra)
		}
	}

	req.Target, req.ViaSend = matrix.EventID(jsontest.As[string](object, "redacts")), true
	sent, err := redaction.ParseSend(body, fuzzLimits)
	if accepted(t, err, cmp.Or(codes, codeIf(!jsontest.Is[string](object, "redacts"), "M_BAD_JSON"))) && !reflect.DeepEqual(sent, req) {
		t.Fatalf("on /send the redaction is read as %+v, want %+v", sent, req)
	}
}

var idServerGrammar = regexp.MustCompile(`^([^/]*)(/[!"$->@-\[\]-~]*)?$`)

func compareDeactivate(t *testing.T, body []byte, object jsontest.Object, codes string) {
	idServer := jsontest.As[string](object, "id_server")
	parts := idServerGrammar.FindStringSubmatch(idServer)
	codes = cmp.Or(codes,
		codeIf(mistyped[jsontest.Object](object, "auth") || mistyped[string](object, "id_server") || mistyped[bool](object, "erase"), "M_BAD_JSON"),
		codeIf(idServer != "" && (parts == nil || matrix.ServerName(parts[1]).Validate() != nil), "M_INVALID_PARAM"))

	req, err := deactivation.ParseRequest(body, fuzzLimits)
	if !accepted(t, err, codes) {
		return
	}
	if req.IDServer != idServer || req.Erase != jsontest.As[bool](object, "erase") || (req.Auth == nil) != (object["auth"] == nil) {
		t.Fatalf("the deactivation is read as %+v", req)
	}
	if req.Auth != nil {
		jsontest.Equal(t, "auth", req.Auth, object["auth"])
		comparePassword(t, req.Auth, object["auth"])
	}
}

// An attempt records the credentials that it is asked about, and accepts them.
type attempt struct {
	id       deactivation.Identifier
	password string
}

func (a *attempt) CheckPassword(_ context.Context, id deactivation.Identifier, password string) (matrix.UserID, error) {
	*a = attempt{id, password}
	return "@a:x", nil
}

func comparePassword(t *testing.T, raw json.RawMessage, auth any) {
	id := jsontest.Get(auth, "identifier")
	if id == nil {
		id = auth
	}
	text := func(key string) string { return jsontest.As[string](id, key) }
	want := attempt{deactivation.Identifier{User: text("user")}, jsontest.As[string](auth, "password")}
	switch {
	case text("type") == "m.id.phone":
		want.id = deactivation.Identifier{Country: text("country"), Phone: cmp.Or(text("phone"), text("number"))}
	case text("type") == "m.id.thirdparty" || text("user") == "":
		want.id = deactivation.Identifier{Medium: text("medium"), Address: text("address")}
	}
	bad := mistyped[string](auth, "type", "session", "password") || mistyped[jsontest.Object](auth, "identifier")
	if bad || jsontest.Get(auth, "type") != "m.login.password" || want.password == "" || want.id == (deactivation.Identifier{}) {
		want = attempt{}
	}

	var got attempt
	_, err := deactivation.PasswordAuth(&got).Verify(t.Context(), matrix.Caller{}, raw)
	if _, refused := errors.AsType[*matrix.Error](err); refused || bad {
		// Only the keys of the identifier's own kind have to be strings.
		accepted(t, err, codeIf(bad || mistyped[string](id, "type", "user", "medium", "address", "country", "phone", "number"), "M_BAD_JSON"))
		want = attempt{}
	}
	if got != want || (err == nil) != (want != attempt{}) {
		t.Fatalf("the host is asked about %+v, with the result %v; want %+v", got, err, want)
	}
}
