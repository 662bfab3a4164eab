package main

import (
	"bytes"
	"crypto/rand"
	"image"
	"image/png"
	"io"
	"net/http"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"maunium.net/go/mautrix/id"
)

func (u user) upload(content string) id.ContentURI {
	u.tb.Helper()
	return must(u.UploadBytes(u.ctx, []byte(content), "application/octet-stream"))(u.tb).ContentURI
}

// media returns the status and the body of a download or a thumbnail.
func (u user) media(route string, uri id.ContentURI) (int, string) {
	u.tb.Helper()
	req := must(http.NewRequestWithContext(u.ctx, http.MethodGet, u.HomeserverURL.String()+path("v1", "media", route, uri.Homeserver, uri.FileID)+"?width=32&height=32&method=crop", nil))(u.tb)
	req.Header.Set("Authorization", "Bearer "+u.AccessToken)
	res, err := u.Client.Client.Do(req)
	check(u.tb, err)
	defer res.Body.Close() //nolint:errcheck // it has been read
	return res.StatusCode, string(must(io.ReadAll(res.Body))(u.tb))
}

func (u user) wantFile(uri id.ContentURI, content string) {
	u.tb.Helper()
	if status, body := u.media("download", uri); status != 200 || body != content {
		u.tb.Errorf("%s is answered with %d and %d bytes, want the %d uploaded", uri, status, len(body), len(content))
	}
}

// picture returns a PNG file like no other.
func picture(tb testing.TB) string {
	noise := image.NewGray(image.Rect(0, 0, 64, 64))
	must(rand.Read(noise.Pix))(tb)
	var file bytes.Buffer
	check(tb, png.Encode(&file, noise))
	return file.String()
}

func TestEraseMedia(t *testing.T) { onEachDatabase(t, testEraseMedia) }

func testEraseMedia(t *testing.T, db database) {
	s := startServer(t, db, "-erase-media")
	st, reader := s.storage(t), s.register(t, "alice")
	files := func() []string { return must(filepath.Glob(filepath.Join(st.media, "?", "?", "*", "*")))(t) }

	t.Run("files go with their thumbnails, and a shared one goes with its last upload", func(t *testing.T) {
		alice, bob, carol := reader.in(t), s.register(t, "bob"), s.register(t, "carol")
		own, shared := picture(t), picture(t)
		bobs := []id.ContentURI{bob.upload(own), bob.upload(shared)}
		for _, uri := range bobs {
			eventually(t, func() error {
				return holds(slices.Contains(st.holding(t, uri.FileID), "mediaapi_thumbnail.media_id"), "%s has no thumbnail", uri)
			})
		}
		bobs = append(bobs, bob.upload(own))
		carols := carol.upload(shared)
		if before := files(); len(before) != 4 {
			t.Fatalf("want two files and two thumbnails, found %q", before)
		}

		bob.deactivate(`"erase":true`)
		for _, uri := range bobs {
			st.awaitOnlyIn(t, uri.FileID)
			for _, route := range []string{"download", "thumbnail"} {
				if status, _ := alice.media(route, uri); status != 404 {
					t.Errorf("the %s of %s is answered with %d", route, uri, status)
				}
			}
		}
		alice.wantFile(carols, shared)
		if status, _ := alice.media("thumbnail", carols); status != 200 || len(files()) != 2 {
			t.Errorf("the shared file's thumbnail is answered with %d, and the files are %q", status, files())
		}

		carol.deactivate(`"erase":true`)
		st.awaitOnlyIn(t, carols.FileID)
		if after := files(); len(after) > 0 {
			t.Errorf("%q stay", after)
		}
	})

	t.Run("SIGKILL between a file and its row leaves nothing half done", func(t *testing.T) {
		alice, bob, secret := reader.in(t), s.register(t, "bob"), rand.Text()
		var uploads []id.ContentURI
		contents := []string{secret + "1", secret + "2", secret + "3"}
		for _, content := range contents {
			uploads = append(uploads, bob.upload(content))
		}
		mend := st.failDeletes(t, "media", "mediaapi_media_repository")
		bob.deactivate(`"erase":true`)
		var again string
		eventually(t, func() error {
			i := slices.IndexFunc(contents, func(content string) bool { return st.holding(t, content) == nil })
			again = contents[max(i, 0)]
			return holds(i >= 0, "no file has been deleted")
		})
		alices := alice.upload(again) // while a row still claims that the server has this file

		s.kill()
		mend()
		s.start()
		for _, uri := range uploads {
			st.awaitOnlyIn(t, uri.FileID)
		}
		alice.wantFile(alices, again)
		if left := st.holding(t, secret); len(left) != 1 {
			t.Errorf("want one file left, found %q", left)
		}
	})

	t.Run("a slow upload holds up no deletion, and keeps its file", func(t *testing.T) {
		alice, bob, content := reader.in(t), s.register(t, "bob"), rand.Text()
		bobs := bob.upload(content)
		body, rest := io.Pipe()
		defer rest.Close() //nolint:errcheck // for an early end
		req := must(http.NewRequestWithContext(t.Context(), http.MethodPost, s.url+"/_matrix/media/v3/upload?access_token="+alice.AccessToken, body))(t)
		answer := make(chan string, 1)
		go func() {
			defer close(answer)
			if res, err := http.DefaultClient.Do(req); err == nil {
				defer res.Body.Close() //nolint:errcheck // it has been read
				text, _ := io.ReadAll(res.Body)
				answer <- string(text)
			}
		}()
		must(io.WriteString(rest, content[:5]))(t)
		eventually(t, func() error {
			begun, _ := os.ReadDir(filepath.Join(st.media, "tmp"))
			return holds(len(begun) > 0, "the upload has not begun")
		})

		bob.deactivate(`"erase":true`)
		st.awaitOnlyIn(t, bobs.FileID)
		must(io.WriteString(rest, content[5:]))(t)
		check(t, rest.Close())
		_, uri, _ := strings.Cut(strings.Trim(<-answer, "\"}\n"), `":"`)
		alice.wantFile(must(id.ParseContentURI(uri))(t), content)
	})
}
