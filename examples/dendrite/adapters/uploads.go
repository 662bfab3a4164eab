package adapters

import (
	"context"
	"errors"
	"io"
	"iter"
	"net/http"
	"os"
	"path/filepath"
	"strings"
	"sync"
	"time"

	"github.com/matrix-org/dendrite/mediaapi/fileutils"
	media "github.com/matrix-org/dendrite/mediaapi/types"

	"github.com/lethe/lethe/adapter/hostkit"
	"github.com/lethe/lethe/matrix"
)

// Uploads yields the media IDs of a user's uploads.
func (h *Host) Uploads(ctx context.Context, user matrix.UserID) iter.Seq2[string, error] {
	return hostkit.List(hostkit.Query[string](ctx, h.MediaDB, nil,
		`SELECT media_id FROM mediaapi_media_repository WHERE user_id = $1 AND media_origin = $2`, user, user.Server()))
}

// DeleteUpload deletes one of a user's uploads. Dendrite keeps one directory for
// each distinct content, with the file and its thumbnails; that goes with the last
// upload that has it. The rows go last, so that a second attempt finds the files.
func (h *Host) DeleteUpload(ctx context.Context, user matrix.UserID, id string) error {
	// Waiting in Lock would hold up every upload behind the slowest.
	for patience := time.After(30 * time.Second); !h.files.TryLock(); {
		select {
		case <-time.After(10 * time.Millisecond):
		case <-patience:
			return errors.New("files are being stored all the time")
		case <-ctx.Done():
			return ctx.Err()
		}
	}
	defer h.files.Unlock()
	type upload struct {
		hash    media.Base64Hash
		sharers int
	}
	found, err := hostkit.Query(ctx, h.MediaDB, func(u *upload) []any { return []any{&u.hash, &u.sharers} },
		`SELECT base64hash, (SELECT COUNT(*) - 1 FROM mediaapi_media_repository WHERE base64hash = m.base64hash)
		FROM mediaapi_media_repository m WHERE media_id = $1 AND media_origin = $2 AND user_id = $3`, id, user.Server(), user)
	if len(found) == 0 {
		return err
	}
	if found[0].sharers == 0 {
		file, err := fileutils.GetPathFromBase64Hash(found[0].hash, h.Config.MediaAPI.AbsBasePath)
		if err != nil {
			return err
		}
		if err := os.RemoveAll(filepath.Dir(file)); err != nil {
			return err
		}
	}
	return h.deleteRows(ctx, h.MediaDB, []string{"mediaapi_thumbnail", "mediaapi_media_repository"}, `media_id = $1 AND media_origin = $2`, id, user.Server())
}

// guardFiles keeps DeleteUpload out while a request may store a file, until the
// caller calls done. Dendrite drops a new file if it has one with that content,
// and only then writes the row that says so.
func (h *Host) guardFiles(r *http.Request) (done func()) {
	var once sync.Once
	held := false
	hold := func() { once.Do(func() { h.files.RLock(); held = true }) }
	switch path := r.URL.Path; {
	case !strings.HasPrefix(path, "/_matrix/media/") && !strings.HasPrefix(path, "/_matrix/client/v1/media/"):
	case r.Method == http.MethodPost:
		r.Body = atEnd{r.Body, hold} // so that a slow client holds up nothing
	case h.mayFetch(path):
		hold()
	}
	return func() {
		if once.Do(func() {}); held {
			h.files.RUnlock()
		}
	}
}

// mayFetch reports whether a media route names a file of another server's.
func (h *Host) mayFetch(path string) bool {
	_, rest, _ := strings.Cut(strings.Replace(path, "/thumbnail/", "/download/", 1), "/download/")
	origin, _, _ := strings.Cut(rest, "/")
	return origin != "" && origin != string(h.Config.Global.ServerName)
}

// atEnd is a body that calls a function once it has been read.
type atEnd struct {
	io.ReadCloser
	call func()
}

func (b atEnd) Read(p []byte) (int, error) {
	n, err := b.ReadCloser.Read(p)
	if err != nil {
		b.call()
	}
	return n, err
}
