package netlink

import (
	"errors"
	"fmt"
	"slices"

	"github.com/sirupsen/logrus"
	"golang.org/x/sys/unix"

	"github.com/pccd/pccd/dataplane/ebpf"
	"github.com/pccd/pccd/dataplane/internal/device"
	"github.com/pccd/pccd/dataplane/internal/fib"
	"github.com/pccd/pccd/dataplane/internal/network"
	"github.com/pccd/pccd/dataplane/internal/nexthop"
	"github.com/pccd/pccd/dataplane/internal/resolver"
	"github.com/pccd/pccd/dataplane/internal/rtnl"
	"github.com/pccd/pccd/dataplane/internal/sysctl"
)

// Cleanup removes all that pccd owns in the calling thread's network
// namespace. It refuses while a pccd runs there.
func Cleanup(log logrus.FieldLogger) error {
	lock, err := lockNamespace()
	if err != nil {
		return err
	}
	defer unix.Close(lock)
	conn, err := rtnl.Dial()
	if err != nil {
		return err
	}
	defer conn.Close()
	return removeAll(conn, log)
}

func removeAll(conn *rtnl.Conn, log logrus.FieldLogger) error {
	view, owned, err := network.Load(conn)
	if err != nil {
		return fmt.Errorf("reading the kernel's tables: %w", err)
	}
	err = rtnl.Delete(conn, slices.Concat(fib.Deletions(owned), resolver.Deletions(view), nexthop.Deletions(owned.Nexthops)))
	if err != nil {
		err = fmt.Errorf("removing routes and nexthops: %w", err)
	}
	if err := errors.Join(err, device.DeleteAll(view), sysctl.Restore(log), ebpf.Cleanup()); err != nil {
		return err
	}
	log.WithFields(logrus.Fields{"routes": len(owned.Routes), "nexthops": len(owned.Nexthops), "rules": len(owned.Rules)}).
		Info("removed pccd's kernel objects")
	return nil
}
