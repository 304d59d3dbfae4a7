package sysctl

import (
	"errors"
	"fmt"
	"net"
	"os"
	"slices"
	"strings"

	"github.com/sirupsen/logrus"
)

// restoreOrder has each setting before those that writing it resets. accept_ra
// follows forwarding, any write of which would otherwise delete learned routes.
var restoreOrder = []string{
	ipv4Forwarding, ipv4LinkForwarding, acceptRedirects,
	ipv6Forwarding, ipv6LinkForwarding, acceptRA,
	ipv4HashPolicy, ipv6HashPolicy, flowLabel, tunnelSource,
	labelInput, labelTableSize,
}

// Restore sets back what pccd changed in the calling thread's network namespace,
// unless someone has changed it since. pccd's own routes must be gone, and its
// markers not yet.
func Restore(log logrus.FieldLogger) error {
	r, err := loadRecord()
	if errors.Is(err, errUnknownRecord) {
		log.WithError(err).Warn("left the sysctls as they are")
		return nil
	}
	if err != nil || len(r) == 0 {
		return err
	}
	links, err := listLinks()
	if err != nil {
		return err
	}
	// All are read before any is written, as one write changes others.
	var targets []Setting
	for _, path := range restoreOrder {
		found, err := r.targets(path, links)
		if err != nil {
			return err
		}
		targets = append(targets, found...)
	}
	var errs []error
	for _, s := range targets {
		if err := restore(s, log); err != nil && !errors.Is(err, os.ErrNotExist) {
			errs = append(errs, fmt.Errorf("restoring %s to %s: %w", s.Name(), s.Value, err))
		}
	}
	return errors.Join(append(errs, record{}.save())...)
}

// targets returns the value that a recorded setting should end with, on each link if it has one there.
func (r record) targets(path string, links []net.Interface) (targets []Setting, err error) {
	if !strings.Contains(path, "*") {
		links = links[:1]
	}
	r = slices.DeleteFunc(slices.Clone(r), func(c change) bool { return c.path != path })
	for _, link := range links {
		if len(r.of(path, link.Index)) == 0 {
			continue
		}
		now, err := read(onLink(path, link.Name))
		if errors.Is(err, os.ErrNotExist) {
			continue
		}
		if err != nil {
			return nil, err
		}
		targets = append(targets, Setting{Path: onLink(path, link.Name), Value: r.original(path, link.Index, now)})
	}
	return targets, nil
}

func restore(s Setting, log logrus.FieldLogger) error {
	now, err := read(s.Path)
	if err != nil || now == s.Value {
		return err
	}
	log = log.WithFields(logrus.Fields{"setting": s.Name(), "from": now, "to": s.Value})
	if s.Path == labelTableSize {
		inUse, err := holdsLabelsFrom(s.Value)
		if err != nil {
			return err
		}
		if inUse {
			log.Info("left the MPLS table as large as it is, since another program has routes in it")
			return nil
		}
	}
	if err := write(s.Path, s.Value); err != nil {
		return err
	}
	log.Info("restored a setting")
	return nil
}
