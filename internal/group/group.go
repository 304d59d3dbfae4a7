// Package group finds the host's groups of users, wherever the host keeps them.
package group

import (
	"context"
	"errors"
	"fmt"
	"math"
	"os/exec"
	"os/user"
	"strconv"
	"strings"
	"time"
)

// Wait is time enough for a directory service to find a group.
const Wait = 5 * time.Second

// LookUp returns the number of a group that is given by name or number.
func LookUp(name string, wait time.Duration) (int, error) {
	if gid, err := parseGID(name); err == nil {
		return gid, nil
	}
	if group, err := user.LookupGroup(name); err == nil {
		return parseGID(group.Gid)
	}
	gid, err := askNSS(name, wait)
	if err != nil {
		return 0, fmt.Errorf("unknown group %s (%w); give the group's number instead", name, err)
	}
	return gid, nil
}

// IsMalformed reports text that is neither a name nor a number in range.
func IsMalformed(name string) bool {
	if !misleadsGetent(name) {
		return false
	}
	_, err := LookUp(name, 0) // This does not get as far as getent.
	return err != nil
}

// misleadsGetent reports what getent would take for an option, or for a number
// that it cuts to 32 bits.
func misleadsGetent(name string) bool {
	_, err := strconv.ParseFloat(strings.TrimSpace(name), 64)
	return err == nil || strings.HasPrefix(name, "-")
}

func parseGID(text string) (int, error) {
	gid, err := strconv.ParseUint(text, 10, 32)
	if err != nil || gid == math.MaxUint32 { // To chown, that is "no change".
		return 0, fmt.Errorf("%q is not a group's number", text)
	}
	return int(gid), nil
}

// askNSS finds a group of LDAP, SSSD or systemd. A static binary cannot load
// their modules, and reads /etc/group only.
func askNSS(name string, wait time.Duration) (int, error) {
	if misleadsGetent(name) {
		return 0, errors.New("it is neither a name nor a number in range")
	}
	program, err := exec.LookPath("getent")
	if err != nil {
		program = "/usr/bin/getent"
	}
	ctx, cancel := context.WithTimeout(context.Background(), wait)
	defer cancel()
	command := exec.CommandContext(ctx, program, "group", name)
	command.WaitDelay = 100 * time.Millisecond
	entry, err := command.Output()

	const notFound = 2 // getent(1)
	switch fields := strings.SplitN(string(entry), ":", 4); {
	case ctx.Err() != nil:
		return 0, fmt.Errorf("getent did not answer within %v", wait)
	case command.ProcessState.ExitCode() == notFound:
		return 0, errors.New("neither /etc/group nor getent has it")
	case err != nil:
		return 0, fmt.Errorf("it is not in /etc/group, and getent failed: %w", err)
	case len(fields) < 4:
		return 0, errors.New("getent's answer is not a group entry")
	default:
		return parseGID(fields[2])
	}
}
