//go:build !unix

package pgtest

import (
	"fmt"
	"syscall"
)

func owner(string) (*syscall.SysProcAttr, error) {
	return nil, fmt.Errorf("%w: a throwaway cluster needs Unix; set LETHE_POSTGRES", errUnavailable)
}
