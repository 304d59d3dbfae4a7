package netlink

import (
	"strings"
	"testing"

	"golang.org/x/sys/unix"

	"github.com/pccd/pccd/dataplane"
)

func TestLockingNeedsPrivilege(t *testing.T) {
	h := newNamespace(t, dataplane.EncapAuto)
	header := unix.CapUserHeader{Version: unix.LINUX_CAPABILITY_VERSION_3}
	var held [2]unix.CapUserData
	h.check(unix.Capget(&header, &held[0]))
	none := held
	none[0].Effective, none[1].Effective = 0, 0
	h.check(unix.Capset(&header, &none[0]))
	_, err := lockNamespace()
	h.check(unix.Capset(&header, &held[0]))
	if err == nil || !strings.Contains(err.Error(), "CAP_NET_RAW") {
		t.Errorf("locking without capabilities: %v", err)
	}
}

func TestLockOutlivesLinksGoingDown(t *testing.T) {
	h := newHeadend(t, dataplane.EncapAuto)
	h.ip("link set lo down\nlink del dev b")
	if _, err := lockNamespace(); err == nil || !strings.Contains(err.Error(), "already running") {
		t.Errorf("a second lock: %v", err)
	}
}
