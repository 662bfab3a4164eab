package clientapi

import (
	"bytes"
	"compress/gzip"
	"errors"
	"fmt"
	"maps"
	"net/http"
	"slices"
	"strconv"
	"strings"
	"sync"
	"time"

	"github.com/lethe/lethe/internal/web"
	"github.com/lethe/lethe/matrix"
)

var errTooLarge = errors.New("the host's response is larger than Config.MaxResponse")

// onSuccess returns a filter that calls f only if there is a body to filter. A
// filter is given nil where the host has failed or sent no body, so that it can
// still refuse the request.
func onSuccess(f filter) filter {
	return func(response []byte) ([]byte, error) {
		if response == nil {
			return nil, nil
		}
		return f(response)
	}
}

// relay passes a request to the host and filters its response, or returns the
// error to answer with.
func (a *API) relay(w http.ResponseWriter, r *http.Request, next http.Handler, readings []match) error {
	m := readings[0]
	if slices.ContainsFunc(readings, func(other match) bool { return other.route != m.route || other.room != m.room }) {
		return matrix.Errorf(400, "M_INVALID_PARAM", "the path can be read as two different routes")
	}
	// The host gets r itself, because a router notes in it what the middleware
	// around ours reads afterwards. What we replace in it goes back at the end.
	defer func(was http.Request) {
		r.Header, r.Body, r.URL, r.RequestURI = was.Header, was.Body, was.URL, was.RequestURI
		if was.Form != nil {
			r.Form = was.Form
		}
	}(*r)

	filter, err := m.prepare(r, readings)
	refusal, ok := errors.AsType[*matrix.Error](err)
	badToken := ok && refusal.Status == http.StatusUnauthorized
	switch {
	case err != nil && !badToken:
		return err
	case err == nil && filter == nil:
		next.ServeHTTP(w, r)
		return nil
	}
	r.Header = readable(r.Header)
	buffer := buffers.Get().(*[]byte)
	held := &heldResponse{to: w, header: w.Header().Clone(), body: (*buffer)[:0], limit: a.cfg.MaxResponse}
	next.ServeHTTP(held, r)
	if cap(held.body) <= largestKept {
		*buffer = held.body
		defer buffers.Put(buffer)
	}
	held.WriteHeader(http.StatusOK)
	if badToken {
		// The host's own refusal may say more, such as soft_logout. Ours stands
		// in only if the host lets the request through.
		if held.status < http.StatusMultipleChoices {
			return refusal
		}
		filter = onSuccess(nil)
	}
	if err := held.apply(filter, r.Method == http.MethodHead); err != nil {
		return err
	}
	clear(w.Header())
	maps.Copy(w.Header(), held.header)
	w.WriteHeader(held.status)
	if len(held.body) > 0 {
		_, _ = w.Write(held.body) // a client that has gone cannot be told
	}
	return nil
}

// buffers holds the memory of responses that have been sent.
var buffers = sync.Pool{New: func() any { return &[]byte{} }}

const largestKept = 4 << 20

// partial lists the headers that let a host answer with a byte range or a 304. The
// host would judge either by the response as it is before filtering.
var partial = []string{"Range", "If-Match", "If-None-Match", "If-Modified-Since", "If-Unmodified-Since"}

// readable returns request headers that invite a whole response in an encoding
// that we can read.
func readable(h http.Header) http.Header {
	accept := strings.Join(h.Values("Accept-Encoding"), ",")
	if (accept == "" || accept == "gzip") && !slices.ContainsFunc(partial, func(name string) bool { return h[name] != nil }) {
		return h
	}
	h = h.Clone()
	for _, name := range partial {
		h.Del(name)
	}
	h.Del("Accept-Encoding")
	for coding := range strings.SplitSeq(strings.ToLower(strings.ReplaceAll(accept, " ", "")), ",") {
		name, weight, weighted := strings.Cut(coding, ";q=")
		if name == "gzip" && (!weighted || strings.Trim(weight, "0.") != "") {
			h.Set("Accept-Encoding", "gzip")
		}
	}
	return h
}

// A heldResponse lets nothing through to the client. It has no Unwrap, which
// would let a handler hijack the connection and write past the filter.
type heldResponse struct {
	to     http.ResponseWriter
	header http.Header
	status int
	body   []byte
	limit  int
	over   bool
}

func (h *heldResponse) Header() http.Header { return h.header }

func (h *heldResponse) WriteHeader(status int) {
	if h.status == 0 && status >= http.StatusOK {
		h.status = status
	}
}

func (h *heldResponse) Write(p []byte) (int, error) {
	h.WriteHeader(http.StatusOK)
	if h.over = h.over || len(p) > h.limit-len(h.body); h.over {
		return 0, errTooLarge
	}
	h.body = append(h.body, p...)
	return len(p), nil
}

// Flush does nothing, for the handlers that expect to find it.
func (h *heldResponse) Flush() {}

// SetWriteDeadline lets a long poll outlast the server's write timeout.
func (h *heldResponse) SetWriteDeadline(t time.Time) error {
	return http.NewResponseController(h.to).SetWriteDeadline(t)
}

// SetReadDeadline lets a long poll outlast the server's read timeout.
func (h *heldResponse) SetReadDeadline(t time.Time) error {
	return http.NewResponseController(h.to).SetReadDeadline(t)
}

// apply filters a successful response, keeping its compression.
func (h *heldResponse) apply(filter filter, head bool) error {
	if h.over {
		return errTooLarge
	}
	if failed := h.status >= http.StatusMultipleChoices; failed || len(h.body) == 0 && (head || h.status == http.StatusNoContent) {
		if !failed {
			h.disown()
			h.header.Del("Content-Length") // of a body that we cannot see
		}
		_, err := filter(nil)
		return err
	}
	plain, zipped, err := h.decode()
	if err != nil {
		return fmt.Errorf("reading the host's response: %w", err)
	}
	filtered, err := filter(plain)
	if err != nil || bytes.Equal(filtered, plain) {
		return err
	}
	if h.body = filtered; zipped {
		var buf bytes.Buffer
		z, _ := gzip.NewWriterLevel(&buf, gzip.BestSpeed) // the level is valid
		if _, err := z.Write(filtered); err != nil {
			return err
		}
		if err := z.Close(); err != nil {
			return err
		}
		h.body = buf.Bytes()
	}
	h.disown()
	// Where the host gave no length, a writer further out may yet change it.
	if h.header.Get("Content-Length") != "" {
		h.header.Set("Content-Length", strconv.Itoa(len(h.body)))
	}
	return nil
}

// disown removes the headers that are derived from the host's own body.
func (h *heldResponse) disown() {
	for _, name := range []string{"ETag", "Digest", "Content-Digest", "Repr-Digest", "Content-MD5"} {
		h.header.Del(name)
	}
}

func (h *heldResponse) decode() (plain []byte, zipped bool, err error) {
	// An outer middleware may have announced the compression that it is yet to do.
	encoding := strings.ToLower(strings.Join(h.header.Values("Content-Encoding"), ","))
	if encoding == "" || encoding == "identity" || strings.EqualFold(encoding, h.to.Header().Get("Content-Encoding")) {
		return h.body, false, nil
	}
	if encoding != "gzip" && encoding != "x-gzip" {
		return nil, false, fmt.Errorf("unknown Content-Encoding %q", encoding)
	}
	z, err := gzip.NewReader(bytes.NewReader(h.body))
	if err != nil {
		return nil, true, err
	}
	plain, over, err := web.ReadAtMost(z, h.limit)
	if over {
		return nil, true, errTooLarge
	}
	return plain, true, err
}
