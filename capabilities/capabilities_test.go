package capabilities_test

import (
	"fmt"
	"log"
	"testing"

	"github.com/lethe/lethe/capabilities"
	"github.com/lethe/lethe/matrix"
)

func Example() {
	response, err := capabilities.Versions{RedactRelated: true}.AddTo([]byte(`{"versions":["v1.18"]}`), 0)
	if err != nil {
		log.Fatal(err)
	}
	fmt.Println(string(response))

	supported, err := capabilities.ParseVersions(response)
	fmt.Printf("%+v %v\n", supported, err)
	// Output:
	// {"versions":["v1.18"],"unstable_features":{"org.matrix.msc3912":true}}
	// {DeleteAccountData:false RedactRelated:true RedactViaSend:false RedactBySender:false} <nil>
}

func TestWritingKeepsTheHostsEntries(t *testing.T) {
	const (
		versions = `{"unstable_features":{"own":false,"org.matrix.msc3391":false},"versions":[ "v1.1" ]}`
		caps     = `{"capabilities":{"own":{"x":1.0}},"other":1}`
		stable   = `"m.forget_forced_upon_leave":{"enabled":%[1]v}`
		unstable = `"org.matrix.msc4267.forget_forced_upon_leave":{"enabled":%[1]v}`
	)
	with := func(entries string, on bool) string {
		return fmt.Sprintf(`{"other":1,"capabilities":{"own":{"x":1.0},`+entries+`}}`, on)
	}
	both := capabilities.Versions{DeleteAccountData: true, RedactRelated: true}
	for name, tc := range map[string]struct {
		add      func([]byte, matrix.Names) ([]byte, error)
		names    matrix.Names
		in, want string
	}{
		"both flags": {both.AddTo, 0, versions,
			`{"versions":[ "v1.1" ],"unstable_features":{"own":false,"org.matrix.msc3391":true,"org.matrix.msc3912":true}}`},
		"the flags of the other redaction routes": {capabilities.Versions{RedactViaSend: true, RedactBySender: true}.AddTo, 0, `{}`,
			`{"unstable_features":{"com.beeper.msc4169":true,"org.matrix.msc4194":true}}`},
		"no flag for features that are off": {capabilities.Versions{}.AddTo, 0, versions, versions},
		"no flag with stable names alone":   {both.AddTo, matrix.Stable, versions, versions},
		"both capability names by default":  {capabilities.Capabilities{AutoForget: true}.AddTo, 0, caps, with(stable+","+unstable, true)},
		"off is written too":                {capabilities.Capabilities{}.AddTo, matrix.Stable | matrix.Unstable, caps, with(stable+","+unstable, false)},
		"stable alone":                      {capabilities.Capabilities{}.AddTo, matrix.Stable, caps, with(stable, false)},
		"unstable alone":                    {capabilities.Capabilities{}.AddTo, matrix.Unstable, caps, with(unstable, false)},
	} {
		if got, err := tc.add([]byte(tc.in), tc.names); err != nil || string(got) != tc.want {
			t.Errorf("%s: got %s, %v\nwant %s", name, got, err, tc.want)
		}
		if _, err := tc.add([]byte(`<html>`), tc.names); err == nil {
			t.Errorf("%s: wrote into something that is not JSON", name)
		}
	}
}

func TestOnlyTrueTurnsAFlagOn(t *testing.T) {
	for value, want := range map[string]bool{`true`: true, `false`: false, `"true"`: false, `1`: false, `null`: false, `{}`: false} {
		got, err := capabilities.ParseVersions([]byte(`{"unstable_features":{"org.matrix.msc3391":` + value + `,"org.matrix.msc3912":` + value + `}}`))
		if err != nil || got.DeleteAccountData != want || got.RedactRelated != want {
			t.Errorf("%s: got %+v, %v", value, got, err)
		}
	}
}

func TestReadingTheForgetCapability(t *testing.T) {
	const stable, unstable = `"m.forget_forced_upon_leave":`, `"org.matrix.msc4267.forget_forced_upon_leave":`
	for entries, want := range map[string]bool{
		``:                            false,
		stable + `{"enabled":true}`:   true,
		unstable + `{"enabled":true}`: true,
		stable + `{"enabled":"true"}`: false,
		stable + `true`:               false,
		stable + `{"enabled":false},` + unstable + `{"enabled":true}`: false,
		unstable + `{"enabled":false},` + stable + `{"enabled":true}`: true,
	} {
		if got, err := capabilities.ParseCapabilities([]byte(`{"capabilities":{` + entries + `}}`)); err != nil || got.AutoForget != want {
			t.Errorf("%s: got %+v, %v", entries, got, err)
		}
	}
}
