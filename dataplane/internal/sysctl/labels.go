package sysctl

import (
	"errors"
	"net"
	"slices"
	"strconv"

	"github.com/vishvananda/netlink"

	"github.com/pccd/pccd/policy"
)

const (
	labelTableSize = "net/mpls/platform_labels"
	labelInput     = "net/mpls/conf/*/input"
)

// MakeRoomFor grows the kernel's MPLS table to hold a binding label.
func (m *Manager) MakeRoomFor(label uint32) {
	if label < m.labelRoom {
		return
	}
	const step = 1 << 16
	room := min(label/step*step+step, policy.MaxLabel)
	s := Setting{labelTableSize, strconv.Itoa(int(room)), "to hold binding labels"}
	now, err := read(s.Path)
	size, _ := strconv.ParseUint(now, 10, 32)
	switch {
	case err == nil && uint32(size) > label:
		room = uint32(size)
	case err == nil && !m.mayWrite:
		m.report(s.key(), s.differs(now))
		return
	case err == nil:
		err = m.set(s, now)
	}
	if err != nil {
		m.report(s.key(), s.failed(err))
		return
	}
	m.report(s.key(), nil)
	m.labelRoom = room
	m.acceptLabels()
}

// SetIngress names the links where steered traffic arrives.
func (m *Manager) SetIngress(links []string) {
	for _, link := range m.ingress {
		if m.labelRoom != 0 && !slices.Contains(links, link) {
			m.report(inputOn(link).key(), nil)
		}
	}
	m.ingress = links
	m.acceptLabels()
}

func inputOn(link string) Setting {
	return Setting{onLink(labelInput, link), "1", "to receive packets for binding labels"}
}

// acceptLabels lets labelled packets in, once there is a binding label for them.
func (m *Manager) acceptLabels() {
	if m.labelRoom == 0 {
		return
	}
	closed := map[string]bool{}
	for _, link := range m.ingress {
		s := inputOn(link)
		switch now, err := read(s.Path); {
		case err != nil:
			m.report(s.key(), s.failed(err))
		case now == s.Value:
			m.report(s.key(), nil)
		case m.mayWrite:
			closed[link] = true
		default:
			m.report(s.key(), s.differs(now))
		}
	}
	if len(closed) > 0 {
		m.openToLabels(closed)
	}
}

// openToLabels records many links at once, as each change of the record is slow.
func (m *Manager) openToLabels(closed map[string]bool) {
	links, err := net.Interfaces()
	if err != nil {
		m.log.WithError(err).Warn(notRecorded)
	}
	var changes []change
	for _, link := range links {
		if closed[link.Name] {
			changes = append(changes, change{path: labelInput, link: link.Index, from: "0", to: "1"})
		}
	}
	// Each link has its own problem, and one that fails is at 0 anyway.
	_ = m.recorded(changes, func() error {
		for link := range closed {
			s := inputOn(link)
			if err := write(s.Path, s.Value); err != nil {
				m.report(s.key(), s.failed(err))
				continue
			}
			m.report(s.key(), nil)
			m.logSet(s, "0")
		}
		return nil
	})
}

// holdsLabelsFrom reports whether shrinking the MPLS table to a size would delete a route.
func holdsLabelsFrom(size string) (bool, error) {
	first, err := strconv.Atoi(size)
	if err != nil {
		return false, err
	}
	routes, err := netlink.RouteList(nil, netlink.FAMILY_MPLS)
	if errors.Is(err, netlink.ErrDumpInterrupted) {
		return true, nil
	}
	return slices.ContainsFunc(routes, func(route netlink.Route) bool {
		return route.MPLSDst != nil && *route.MPLSDst >= max(first, policy.FirstUnreservedLabel)
	}), err
}
