// Package netlink forwards SR Policies with the Linux kernel's nexthop
// objects, groups and routes.
package netlink

import (
	"errors"

	"github.com/sirupsen/logrus"

	"github.com/pccd/pccd/dataplane"
)

var errUnfinished = errors.New("the kernel dataplane is not built yet")

// Open takes charge of pccd's kernel objects in this network namespace.
func Open(config dataplane.Config, log logrus.FieldLogger) (dataplane.Dataplane, error) {
	return nil, errUnfinished
}

// Cleanup removes all that pccd owns in this network namespace.
func Cleanup(log logrus.FieldLogger) error { return errUnfinished }

// Finding is the outcome of one check by [Inspect].
type Finding struct {
	// Subject is what was checked: a kernel feature or a sysctl.
	Subject string
	// Detail says what was found.
	Detail string
	// Remedy is empty when all is well.
	Remedy string
	// Fatal is set when pccd cannot forward as configured until it is mended.
	Fatal bool
}

// Inspect checks the kernel features and sysctls that config needs. It
// changes nothing in this network namespace.
func Inspect(config dataplane.Config) []Finding {
	return []Finding{{Subject: "dataplane", Detail: errUnfinished.Error(), Remedy: "none", Fatal: true}}
}
