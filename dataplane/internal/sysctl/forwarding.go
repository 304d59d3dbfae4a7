package sysctl

import (
	"errors"
	"net"
	"os"
	"slices"
	"strings"

	"github.com/pccd/pccd/dataplane/internal/problem"
)

// What the kernel resets, or starts to ignore, when forwarding is switched.
const (
	ipv4LinkForwarding = "net/ipv4/conf/*/forwarding"
	ipv6LinkForwarding = "net/ipv6/conf/*/forwarding"
	acceptRedirects    = "net/ipv4/conf/all/accept_redirects"
	acceptRA           = "net/ipv6/conf/*/accept_ra"
)

// listLinks returns the names of links by index, after "default" as 0.
func listLinks() ([]net.Interface, error) {
	links, err := net.Interfaces()
	return append([]net.Interface{{Name: "default"}}, links...), err
}

func onLink(path, name string) string { return strings.Replace(path, "*", name, 1) }

// prepareFor returns the further changes that writing 1 to a sysctl will make.
func (m *Manager) prepareFor(path string) ([]change, error) {
	on := func(string, string) string { return "1" }
	switch path {
	case ipv4Forwarding:
		m.startAfresh(ipv4Forwarding, ipv4LinkForwarding, acceptRedirects)
		redirects, errRedirects := read(acceptRedirects)
		changes, err := survey(ipv4LinkForwarding, on)
		return append(changes, change{path: acceptRedirects, from: redirects, to: "0"}), errors.Join(errRedirects, err)
	case ipv6Forwarding:
		m.startAfresh(ipv6Forwarding, ipv6LinkForwarding)
		m.report(problem.Key{Code: problem.Sysctl, Subject: acceptRA}, m.keepAdvertisements())
		return survey(ipv6LinkForwarding, on)
	}
	return nil, nil
}

// startAfresh is for forwarding that is off: whoever turned it off has undone
// any earlier change.
func (m *Manager) startAfresh(paths ...string) {
	if err := forget(paths...); err != nil {
		m.log.WithError(err).Warn(notRecorded)
	}
}

// survey returns the change of a sysctl's default, and of each link that differs from that.
func survey(path string, next func(link, now string) string) ([]change, error) {
	links, err := listLinks()
	if err != nil {
		return nil, err
	}
	r, _ := loadRecord() // recorded says so if there is none
	var changes []change
	for _, link := range links {
		now, err := read(onLink(path, link.Name))
		if link.Index != 0 && errors.Is(err, os.ErrNotExist) {
			continue // it has gone, or lacks the family
		}
		if err != nil {
			return nil, err
		}
		c := change{path: path, link: link.Index, from: r.original(path, link.Index, now), to: next(link.Name, now)}
		if link.Index == 0 || c.from != changes[0].from || c.to != changes[0].to {
			changes = append(changes, c)
		}
	}
	return changes, nil
}

// keepAdvertisements lets each link that takes router advertisements go on doing
// so, and each that is yet to come. At 1, forwarding would end that and delete
// the routes learned so far. There is no telling which link will hear one.
func (m *Manager) keepAdvertisements() error {
	s := Setting{acceptRA, "2", "to go on learning addresses and routes from router advertisements while forwarding"}
	next := func(link, now string) string {
		if forwarding, _ := read(onLink(ipv6LinkForwarding, link)); now == "1" && forwarding == "0" {
			return s.Value
		}
		return now
	}
	changes, err := survey(acceptRA, next)
	if err != nil {
		return s.failed(err)
	}
	var failure error
	set := func(link string) {
		path := onLink(acceptRA, link)
		if now, _ := read(path); next(link, now) == now {
			return
		}
		if err := write(path, s.Value); err != nil && !errors.Is(err, os.ErrNotExist) {
			failure = err
		}
	}
	// What was set stays in the record even if the rest fails.
	_ = m.recorded(changes, func() error {
		// The default goes first, so that a link made meanwhile is not missed.
		set("default")
		links, err := listLinks()
		for _, link := range links {
			set(link.Name)
		}
		failure = errors.Join(failure, err)
		return nil
	})
	if failure != nil {
		return s.failed(failure)
	}
	if slices.ContainsFunc(changes, func(c change) bool { return c.from != c.to }) {
		m.logSet(s, "1")
	}
	return nil
}
