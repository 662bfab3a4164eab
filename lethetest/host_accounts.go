package lethetest

import (
	"bytes"
	"cmp"
	"context"
	"encoding/json"
	"fmt"
	"iter"
	"maps"
	"net/http"
	"slices"
	"strings"

	"github.com/lethe/lethe/accountdata"
	"github.com/lethe/lethe/internal/seq"
	"github.com/lethe/lethe/matrix"
	"github.com/lethe/lethe/membership/deactivation"
)

// An Account is a local user of a [Host].
type Account struct {
	Password    string
	DisplayName string
	Bindings    []deactivation.Binding
	Guest       bool
	Admin       bool
	Locked      bool

	// Uploads maps the ID of each file that the user has uploaded to its content.
	Uploads map[string]string
}

// SetAccount creates or replaces an account.
func (h *Host) SetAccount(user matrix.UserID, account Account) {
	h.mu.Lock()
	defer h.mu.Unlock()
	account.Bindings, account.Uploads = slices.Clone(account.Bindings), maps.Clone(account.Uploads)
	h.accounts[user] = &account
}

// Account returns a copy of an account, and whether it exists.
func (h *Host) Account(user matrix.UserID) (Account, bool) {
	h.mu.Lock()
	defer h.mu.Unlock()
	account := *cmp.Or(h.accounts[user], &Account{})
	account.Bindings, account.Uploads = slices.Clone(account.Bindings), maps.Clone(account.Uploads)
	return account, h.accounts[user] != nil
}

// Exists fits [deactivation.Config.Exists].
func (h *Host) Exists(ctx context.Context, user matrix.UserID) (bool, error) {
	_, exists := h.Account(user)
	return exists, ctx.Err()
}

// Login returns the access token of a new device, asking for no password. It
// creates the account if need be, and returns "" if the account is locked.
func (h *Host) Login(user matrix.UserID) string {
	h.mu.Lock()
	defer h.mu.Unlock()
	account := cmp.Or(h.accounts[user], &Account{})
	if h.accounts[user] = account; account.Locked {
		return ""
	}
	n := h.advance()
	token := fmt.Sprint("token", n)
	h.tokens[token] = matrix.Caller{User: user, Device: fmt.Sprint("DEVICE", n), Guest: account.Guest, Admin: account.Admin}
	return token
}

// Authenticate implements clientapi.Authenticator.
func (h *Host) Authenticate(r *http.Request) (matrix.Caller, error) {
	token := cmp.Or(strings.TrimPrefix(r.Header.Get("Authorization"), "Bearer "), r.URL.Query().Get("access_token"))
	h.mu.Lock()
	defer h.mu.Unlock()
	caller, ok := h.tokens[token]
	if !ok && token != "" {
		return caller, matrix.Errorf(401, "M_UNKNOWN_TOKEN", "the access token is not known")
	}
	return caller, nil
}

// CheckPassword implements [deactivation.Passwords].
func (h *Host) CheckPassword(ctx context.Context, id deactivation.Identifier, password string) (matrix.UserID, error) {
	h.mu.Lock()
	defer h.mu.Unlock()
	for user, account := range h.accounts {
		named := string(user) == id.User || string(user) == "@"+id.User+":"+string(h.name) ||
			slices.ContainsFunc(account.Bindings, func(b deactivation.Binding) bool { return b.Medium == id.Medium && b.Address == id.Address })
		if named && !account.Locked && account.Password != "" && account.Password == password {
			return user, ctx.Err()
		}
	}
	return "", ctx.Err()
}

// Lock implements [deactivation.Accounts].
func (h *Host) Lock(ctx context.Context, user matrix.UserID) error {
	return h.update(ctx, user, func(account *Account) {
		account.Locked = true
		maps.DeleteFunc(h.tokens, func(_ string, c matrix.Caller) bool { return c.User == user })
	})
}

// EraseData implements [deactivation.Accounts].
func (h *Host) EraseData(ctx context.Context, user matrix.UserID) error {
	return h.update(ctx, user, func(account *Account) { account.Password, account.DisplayName, account.Bindings = "", "", nil })
}

// FreeAddresses fits [deactivation.Config.FreeAddresses].
func (h *Host) FreeAddresses(ctx context.Context, user matrix.UserID) error {
	return h.update(ctx, user, func(account *Account) { account.Bindings = nil })
}

// Uploads fits [deactivation.Config.Uploads].
func (h *Host) Uploads(ctx context.Context, user matrix.UserID) iter.Seq2[string, error] {
	return seq.Load(func() ([]string, error) {
		account, _ := h.Account(user)
		return slices.Sorted(maps.Keys(account.Uploads)), ctx.Err()
	})
}

// DeleteUpload fits [deactivation.Config.DeleteUpload].
func (h *Host) DeleteUpload(ctx context.Context, user matrix.UserID, id string) error {
	return h.update(ctx, user, func(account *Account) { delete(account.Uploads, id) })
}

// Bindings implements [deactivation.Accounts].
func (h *Host) Bindings(ctx context.Context, user matrix.UserID) ([]deactivation.Binding, error) {
	account, _ := h.Account(user)
	return account.Bindings, ctx.Err()
}

func (h *Host) update(ctx context.Context, user matrix.UserID, change func(*Account)) error {
	if err := ctx.Err(); err != nil {
		return err
	}
	h.mu.Lock()
	defer h.mu.Unlock()
	if account := h.accounts[user]; account != nil {
		change(account)
	}
	return nil
}

type datum struct {
	accountdata.Entry
	position int64
}

// AccountData implements [accountdata.Store].
func (h *Host) AccountData(ctx context.Context, key accountdata.Key) (json.RawMessage, error) {
	h.mu.Lock()
	defer h.mu.Unlock()
	return bytes.Clone(h.accountData[key].Content), ctx.Err()
}

// PutAccountData implements [accountdata.Store], on the table that the host's
// /sync serves.
func (h *Host) PutAccountData(ctx context.Context, entry accountdata.Entry) error {
	if err := ctx.Err(); err != nil {
		return err
	}
	h.mu.Lock()
	defer h.mu.Unlock()
	entry.Content = bytes.Clone(entry.Content)
	h.accountData[entry.Key] = datum{entry, h.advance()}
	return nil
}

// AllAccountData implements [accountdata.Store].
func (h *Host) AllAccountData(ctx context.Context, user matrix.UserID) iter.Seq2[accountdata.Entry, error] {
	return seq.Load(func() (entries []accountdata.Entry, err error) {
		h.mu.Lock()
		defer h.mu.Unlock()
		for _, d := range h.dataOf(user) {
			entries = append(entries, accountdata.Entry{Key: d.Key, Content: bytes.Clone(d.Content)})
		}
		return entries, ctx.Err()
	})
}

// dataOf returns a user's account data, oldest first.
func (h *Host) dataOf(user matrix.UserID) (data []datum) {
	for key, d := range h.accountData {
		if key.User == user {
			data = append(data, d)
		}
	}
	slices.SortFunc(data, func(a, b datum) int { return cmp.Compare(a.position, b.position) })
	return data
}
