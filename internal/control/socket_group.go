package control

import (
	"context"
	"errors"
	"fmt"
	"math"
	"os"
	"os/exec"
	"os/user"
	"strconv"
	"strings"
	"time"
)

// getentWait is how long a directory service may take to find a group.
var getentWait = 5 * time.Second

// usableGroup returns the number of a group to which this process may give a file.
func usableGroup(name string) (int, error) {
	if name == "" {
		return os.Getegid(), nil
	}
	gid, err := lookUpGroup(name)
	if err != nil {
		return 0, err
	}
	// The kernel has one rule for a pipe and a file, and nobody sees the pipe.
	reader, writer, err := os.Pipe()
	if err != nil {
		return 0, err
	}
	defer reader.Close()
	defer writer.Close()
	if err := reader.Chown(-1, gid); err != nil {
		return 0, fmt.Errorf("cannot give the socket to group %s, of which pccd must be a member (under systemd, by SupplementaryGroups=): %w",
			name, errors.Unwrap(err))
	}
	return gid, nil
}

func lookUpGroup(name string) (int, error) {
	if gid, err := parseGID(name); err == nil {
		return gid, nil
	}
	if group, err := user.LookupGroup(name); err == nil {
		return parseGID(group.Gid)
	}
	gid, err := askNSS(name)
	if err != nil {
		return 0, fmt.Errorf("unknown group %s (%w); give the group's number instead", name, err)
	}
	return gid, nil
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
func askNSS(name string) (int, error) {
	// getent would take these for an option, or for a number that it cuts to 32 bits.
	if _, err := strconv.ParseFloat(strings.TrimSpace(name), 64); err == nil || strings.HasPrefix(name, "-") {
		return 0, errors.New("it is neither a name nor a number in range")
	}
	program, err := exec.LookPath("getent")
	if err != nil {
		program = "/usr/bin/getent"
	}
	ctx, cancel := context.WithTimeout(context.Background(), getentWait)
	defer cancel()
	command := exec.CommandContext(ctx, program, "group", name)
	command.WaitDelay = 100 * time.Millisecond
	entry, err := command.Output()

	const notFound = 2 // getent(1)
	switch fields := strings.SplitN(string(entry), ":", 4); {
	case ctx.Err() != nil:
		return 0, fmt.Errorf("getent did not answer within %v", getentWait)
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
