package control

import (
	"errors"
	"fmt"
	"os"

	"github.com/pccd/pccd/internal/group"
)

// getentWait is how long a directory service may take to find a group.
var getentWait = group.Wait

// usableGroup returns the number of a group to which this process may give a file.
func usableGroup(name string) (int, error) {
	if name == "" {
		return os.Getegid(), nil
	}
	gid, err := group.LookUp(name, getentWait)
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
