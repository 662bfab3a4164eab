package main

import (
	"cmp"
	"context"
	"crypto/rand"
	"fmt"
	"os"

	"github.com/lethe/lethe/examples/dendrite/homeserver"
)

// createAccounts makes the accounts of -user and -admin where they are missing.
// It returns a line of the greeting for each.
func createAccounts(ctx context.Context, dendrite *homeserver.Server, s settings) (lines []string, _ error) {
	for _, account := range []struct {
		name, title string
		admin       bool
	}{{s.user, "", false}, {s.admin, "the administrator ", true}} {
		if account.name == "" {
			continue
		}
		given, id := os.Getenv("LETHE_PASSWORD"), "@"+account.name+":"+s.ServerName
		password := cmp.Or(given, rand.Text())
		switch created, err := dendrite.CreateUser(ctx, account.name, password, account.admin); {
		case err != nil:
			return nil, err
		case !created:
			lines = append(lines, id+" exists already and was left as it is.")
		case given == "":
			lines = append(lines, fmt.Sprintf("Created %s%s with the password %s", account.title, id, password))
		default:
			lines = append(lines, "Created "+account.title+id)
		}
	}
	return lines, nil
}
