package clientapi_test

import (
	"bytes"
	"compress/gzip"
	"fmt"
	"io"
	"net/http"
	"net/http/httptest"
	"net/url"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/lethe/lethe/adapter/clientapi"
	"github.com/lethe/lethe/internal/testing/memrig"
	"github.com/lethe/lethe/matrix"
)

type zipWriter struct {
	http.ResponseWriter
	z *gzip.Writer
}

func (w zipWriter) Write(p []byte) (int, error) { return w.z.Write(p) }

// fetch makes a request of a real server, which enforces what headers announce.
func fetch(t *testing.T, h http.Handler, method, path, token string) (http.Header, string) {
	t.Helper()
	server := httptest.NewServer(h)
	defer server.Close()
	req, err := http.NewRequestWithContext(t.Context(), method, server.URL+path+"?access_token="+token, nil)
	if err != nil {
		t.Fatal(err)
	}
	response, err := server.Client().Do(req)
	if err != nil {
		t.Fatal(err)
	}
	defer response.Body.Close() //nolint:errcheck // nothing is written to it
	body, err := io.ReadAll(response.Body)
	if err != nil || response.StatusCode != http.StatusOK {
		t.Fatalf("%s %s: %d %q, %v", method, path, response.StatusCode, body, err)
	}
	return response.Header, string(body)
}

func TestAnOuterWrapperCanCompress(t *testing.T) {
	r := memrig.New(t)
	room, _ := scene(r)
	outer := http.HandlerFunc(func(w http.ResponseWriter, req *http.Request) {
		w.Header().Set("Content-Encoding", "gzip")
		z := gzip.NewWriter(w)
		defer z.Close() //nolint:errcheck // the client would notice
		r.Middleware(r.Host).ServeHTTP(zipWriter{w, z}, req)
	})
	for path, want := range map[string]string{
		"versions": "msc3391", "v3/capabilities": "forget_forced", "v3/sync": "next_batch", "v3/rooms/" + room + "/messages": "chunk",
	} {
		if _, body := fetch(t, outer, "GET", client+path, r.Token(memrig.Carol)); !strings.Contains(body, want) || strings.Contains(body, "secret") {
			t.Errorf("%s: got %s", path, body)
		}
	}
}

func TestAnOuterWrapperSeesTheRequestAsWithoutLethe(t *testing.T) {
	memrig.Run(t, func(t *testing.T, r *memrig.Rig) {
		room, _ := scene(r)
		for _, path := range []string{"versions", "v3/rooms/" + room + "/messages", "v3/sync?filter=" + url.QueryEscape(`{"event_fields":[]}`)} {
			seen := func(h http.Handler) string {
				req := memrig.Request(r.Token(memrig.Carol), "GET", client+path, "")
				req.Header.Set("Accept-Encoding", "br")
				h.ServeHTTP(httptest.NewRecorder(), req)
				return fmt.Sprint(req.Pattern, " ", req.PathValue("room"), " ", req.URL, " ", req.RequestURI, " ", req.Header)
			}
			if got, want := seen(r.Middleware(r.Host)), seen(r.Host); got != want {
				t.Errorf("got  %s\nwant %s", got, want)
			}
		}
	})
}

func TestHeadTellsNoMoreThanGet(t *testing.T) {
	r := memrig.New(t)
	room, message := scene(r)
	path := client + "v3/rooms/" + room + "/event/$e"
	for name, host := range map[string]http.HandlerFunc{
		"a host that writes the body all the same": func(w http.ResponseWriter, _ *http.Request) { _, _ = io.WriteString(w, message) },
		"a host that only announces it": func(w http.ResponseWriter, req *http.Request) {
			w.Header().Set("ETag", `"original"`)
			http.ServeContent(w, req, "", time.Time{}, bytes.NewReader([]byte(message)))
		},
	} {
		_, body := fetch(t, r.Middleware(host), "GET", path, r.Token(memrig.Carol))
		h, _ := fetch(t, r.Middleware(host), "HEAD", path, r.Token(memrig.Carol))
		if length := h.Get("Content-Length"); length != "" && length != strconv.Itoa(len(body)) || h.Get("ETag") != "" {
			t.Errorf("%s: HEAD tells %v of a copy of %d bytes", name, h, len(body))
		}
	}
}

func TestAGuessAtTheOriginalIsNotConfirmed(t *testing.T) {
	memrig.Run(t, func(t *testing.T, r *memrig.Rig) {
		room, message := scene(r)
		r.Next = http.HandlerFunc(func(w http.ResponseWriter, req *http.Request) {
			w.Header().Set("ETag", `"original"`)
			http.ServeContent(w, req, "", time.Time{}, bytes.NewReader([]byte(message)))
		})
		for header, guess := range map[string]string{"If-None-Match": `"original"`, "If-Match": `"wrong"`} {
			req := memrig.Request(r.Token(memrig.Carol), "GET", client+"v3/rooms/"+room+"/event/$e", "")
			req.Header.Set(header, guess)
			wantErased(t, header, r.Serve(req))
		}
	})
}

// formAuth finds the token as many hosts do.
type formAuth struct{ clientapi.Authenticator }

func (a formAuth) Authenticate(r *http.Request) (matrix.Caller, error) {
	r.FormValue("access_token")
	return a.Authenticator.Authenticate(r)
}

func TestParsingTheFormChangesNothing(t *testing.T) {
	memrig.Run(t, func(t *testing.T, r *memrig.Rig) {
		r.Config.HTTP.Auth = formAuth{r.Host}
		r.Restart()
		const body = `{"search_categories":{}}`
		r.Next = http.HandlerFunc(func(w http.ResponseWriter, req *http.Request) {
			got, _ := io.ReadAll(req.Body)
			if string(got) != body || strings.Contains(req.FormValue("filter")+req.RequestURI, "event_fields") {
				t.Errorf("the host got %q with %s and %v", got, req.RequestURI, req.Form)
			}
			_, _ = io.WriteString(w, "{}")
		})
		search := memrig.Request(r.Token(memrig.Bob), "POST", client+"v3/search", body)
		search.Header.Set("Content-Type", "application/x-www-form-urlencoded")
		r.Serve(search).OK()
		for _, parsedOutside := range []bool{false, true} {
			sync := memrig.Request(r.Token(memrig.Bob), "GET", client+"v3/sync?filter="+url.QueryEscape(`{"event_fields":["content"]}`), body)
			if parsedOutside {
				r.Must(sync.ParseForm())
			}
			r.Serve(sync).OK()
		}
	})
}

func TestAForgottenRoomIsRefusedWhateverTheHostSays(t *testing.T) {
	memrig.Run(t, func(_ *testing.T, r *memrig.Rig) {
		room, _ := scene(r)
		for _, status := range []int{http.StatusNoContent, http.StatusFound, http.StatusNotFound, http.StatusInternalServerError} {
			r.Next = http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) { w.WriteHeader(status) })
			for _, route := range []string{"event/$e", "state/m.room.member/@alice:example.org"} {
				r.Do(memrig.Bob, "GET", client+"v3/rooms/"+room+"/"+route, "").Want(403, "M_FORBIDDEN")
				r.Do(memrig.Carol, "GET", client+"v3/rooms/"+room+"/"+route, "").Want(status, "")
			}
		}
	})
}
