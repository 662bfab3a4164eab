package homeserver

import (
	"cmp"
	"context"
	"crypto/rand"
	"crypto/sha256"
	"database/sql"
	"errors"
	"net"
	"net/http"
	"regexp"
	"strings"
	"sync"
	"time"

	"golang.org/x/crypto/bcrypt"
	"maunium.net/go/mautrix/id"
)

// A Device is one login of a user's.
type Device struct {
	User id.UserID   `json:"user_id"`
	ID   id.DeviceID `json:"device_id"`
}

// A Session is a device and its access token.
type Session struct {
	Device
	Token string `json:"access_token"`
}

var localpart = regexp.MustCompile(`^[a-z0-9._=/+-]{1,64}$`)

// Register creates an account. A name is never given out twice.
func (s *Server) Register(ctx context.Context, name, password string) error {
	if !localpart.MatchString(name) {
		return &Error{400, "M_INVALID_USERNAME", "a name is 1 to 64 of a-z, 0-9 and ._=/+-"}
	}
	if len(password) < 8 || len(password) > 72 {
		return &Error{400, "M_WEAK_PASSWORD", "a password is 8 to 72 bytes long"}
	}
	hash, err := bcrypt.GenerateFromPassword([]byte(password), s.PasswordCost)
	if err != nil {
		return err
	}
	err = s.DB.QueryRowContext(ctx, `INSERT INTO accounts VALUES (?, ?, ?) ON CONFLICT DO NOTHING RETURNING 1`,
		id.NewUserID(name, s.Name), string(hash), name).Scan(new(int))
	if errors.Is(err, sql.ErrNoRows) {
		return &Error{400, "M_USER_IN_USE", "the name is taken"}
	}
	return err
}

// CheckPassword returns the user whom a localpart or a full ID names, or "" unless
// the password is theirs.
func (s *Server) CheckPassword(ctx context.Context, name, password string) (id.UserID, error) {
	var user id.UserID
	var hash []byte
	err := s.DB.QueryRowContext(ctx, `SELECT user_id, password_hash FROM accounts WHERE user_id IN (?, ?)`,
		name, id.NewUserID(name, s.Name)).Scan(&user, &hash)
	if err != nil && !errors.Is(err, sql.ErrNoRows) {
		return "", err
	}
	if right := bcrypt.CompareHashAndPassword(hash, []byte(password)) == nil; !right {
		return "", nil
	}
	return user, nil
}

// Login makes a new device for the user whose password is given.
func (s *Server) Login(ctx context.Context, name, password string) (Session, error) {
	user, err := s.CheckPassword(ctx, name, password)
	if err != nil {
		return Session{}, err
	}
	session := Session{Device{user, id.DeviceID(rand.Text()[:10])}, rand.Text()}
	// The account may have been closed since the password was checked.
	err = s.DB.QueryRowContext(ctx, `
		INSERT INTO devices SELECT ?, user_id, ? FROM accounts WHERE user_id = ? AND password_hash IS NOT NULL RETURNING 1`,
		hashOf(session.Token), session.ID, user).Scan(new(int))
	if errors.Is(err, sql.ErrNoRows) {
		return Session{}, forbidden("the user or the password is wrong")
	}
	return session, err
}

// DeviceOf returns the device whose access token a request carries, or the zero
// Device if it carries none.
func (s *Server) DeviceOf(r *http.Request) (Device, error) {
	token := cmp.Or(strings.TrimPrefix(r.Header.Get("Authorization"), "Bearer "), r.URL.Query().Get("access_token"))
	if token == "" {
		return Device{}, nil
	}
	var d Device
	err := s.DB.QueryRowContext(r.Context(), `SELECT user_id, device_id FROM devices WHERE token_hash = ?`, hashOf(token)).Scan(&d.User, &d.ID)
	if errors.Is(err, sql.ErrNoRows) {
		return Device{}, &Error{401, "M_UNKNOWN_TOKEN", "the access token is not known"}
	}
	return d, err
}

func hashOf(token string) []byte {
	hash := sha256.Sum256([]byte(token))
	return hash[:]
}

// guesses counts each address's attempts at a password in the current minute.
type guesses struct {
	sync.Mutex
	until time.Time
	count map[string]int
}

// Throttle counts a request as a guess at a password. If its address has made too
// many, Throttle returns how long the client must wait, and otherwise zero.
func (s *Server) Throttle(r *http.Request) time.Duration {
	address, _, _ := net.SplitHostPort(r.RemoteAddr)
	g := &s.guesses
	g.Lock()
	defer g.Unlock()
	now := time.Now()
	if !now.Before(g.until) {
		g.until, g.count = now.Add(time.Minute), map[string]int{}
	}
	if g.count[address]++; g.count[address] > s.GuessesPerMinute {
		return g.until.Sub(now)
	}
	return 0
}
