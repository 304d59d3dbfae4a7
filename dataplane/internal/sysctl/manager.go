package sysctl

import (
	"errors"
	"fmt"
	"net/netip"
	"slices"

	"github.com/sirupsen/logrus"

	"github.com/pccd/pccd/dataplane/internal/features"
	"github.com/pccd/pccd/dataplane/internal/problem"
)

// Manager keeps the settings of the calling thread's network namespace.
type Manager struct {
	problems *problem.List
	log      logrus.FieldLogger
	watcher  *watcher // nil until Watch

	mayWrite bool
	needed   []Setting
	// source is the tunnel source that seg6 needs, if it may be used.
	source   netip.Addr
	conflict bool
	ingress  []string
	// labelRoom is the size of the MPLS table, once a binding label has needed it.
	labelRoom uint32
}

// NewManager returns a manager that writes nothing before Apply.
func NewManager(problems *problem.List, log logrus.FieldLogger) *Manager {
	return &Manager{problems: problems, log: log}
}

// Apply sets what a way of encapsulating needs or, without mayWrite, says what differs.
func (m *Manager) Apply(encap features.Encap, mayWrite bool) {
	needed := Needed(encap)
	for _, s := range m.needed {
		if !slices.Contains(needed, s) {
			m.problems.Clear(s.key())
		}
	}
	m.mayWrite = mayWrite
	m.needed = needed
	m.source = wantedSource(encap)
	for _, s := range m.needed {
		m.report(s.key(), m.ensure(s, mayWrite))
	}
	m.report(problem.Key{Code: problem.TunnelSource}, m.ensureTunnelSource())
	m.watcher.lookAgain()
}

// Follow takes in what others have changed, and is cheap enough to call each second.
// It does not fight them: what is now wrong becomes a problem until it is right.
func (m *Manager) Follow() {
	if !m.watcher.takeChanged() {
		return
	}
	for _, s := range m.needed {
		m.report(s.key(), m.ensure(s, false))
	}
	m.report(problem.Key{Code: problem.TunnelSource}, m.ensureTunnelSource())
}

func (s Setting) key() problem.Key { return problem.Key{Code: problem.Sysctl, Subject: s.Path} }

func (m *Manager) report(key problem.Key, err error) {
	if err != nil {
		m.problems.Raise(key, err.Error())
	} else {
		m.problems.Clear(key)
	}
}

func (s Setting) differs(now string) error {
	return fmt.Errorf("%s is %s and must be %s %s", s.Name(), now, s.Value, s.Reason)
}

func (s Setting) failed(err error) error {
	return fmt.Errorf("cannot set %s to %s %s: %w", s.Name(), s.Value, s.Reason, err)
}

// ensure is for the [Needed] sysctls.
func (m *Manager) ensure(s Setting, mayWrite bool) error {
	now, err := read(s.Path)
	switch {
	case err != nil:
		return s.failed(err)
	case s.IsMetBy(now):
		return nil
	case !mayWrite || !IsDefault(now):
		return s.differs(now)
	}
	disturbed, err := m.prepareFor(s.Path)
	if err == nil {
		err = m.set(s, now, disturbed...)
	}
	if err != nil {
		return s.failed(err)
	}
	return nil
}

// set changes a setting that is not per link, and with it those that the write disturbs.
func (m *Manager) set(s Setting, now string, disturbed ...change) error {
	err := m.recorded(append(disturbed, continuing(s.Path, now, s.Value)), func() error { return write(s.Path, s.Value) })
	if err == nil {
		m.logSet(s, now)
	}
	return err
}

func (m *Manager) logSet(s Setting, from string) {
	m.log.WithFields(logrus.Fields{"sysctl": s.Name(), "from": from, "to": s.Value, "reason": s.Reason}).Info("set a sysctl")
}

// recorded makes changes by a function. The record has both the old and the new
// while that runs, so that a kill at any point leaves it true. Without a record
// the change is still made, as forwarding needs it.
func (m *Manager) recorded(changes []change, apply func() error) error {
	before, errLoad := loadRecord()
	if errLoad != nil {
		m.log.WithError(errLoad).Warn(notRecorded)
		return apply()
	}
	after := before.with(changes)
	errBoth := slices.Concat(before, after).save()
	err := apply()
	if err != nil {
		after = before
	}
	if err := errors.Join(errBoth, after.save()); err != nil {
		m.log.WithError(err).Warn(notRecorded)
	}
	return err
}

const notRecorded = "could not record a setting, so cleanup may leave it as it is"
