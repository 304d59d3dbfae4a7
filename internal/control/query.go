package control

import (
	"cmp"
	"errors"
	"fmt"
	"maps"
	"net/http"
	"net/netip"
	"net/url"
	"slices"
	"strconv"
	"strings"

	"github.com/pccd/pccd/dataplane"
	"github.com/pccd/pccd/internal/config"
	"github.com/pccd/pccd/internal/status"
)

// parameters maps each name that a route takes to what reads its value. The
// CLI passes its flags on as typed, so they are checked here alone.
type parameters map[string]func(text string) error

// parse refuses unknown names, as ignoring a misspelt filter would mislead.
func (p parameters) parse(request *http.Request, required ...string) error {
	query, err := url.ParseQuery(request.URL.RawQuery)
	if err != nil {
		return badRequest("the query: %v", err)
	}
	for _, name := range slices.Sorted(maps.Keys(query)) {
		switch values := query[name]; {
		case p[name] == nil:
			known := strings.Join(slices.Sorted(maps.Keys(p)), ", ")
			return badRequest("unknown parameter %q; this route takes %s", name, cmp.Or(known, "none"))
		case len(values) > 1:
			return badRequest("%s is given more than once", name)
		default:
			if err := p[name](values[0]); err != nil {
				return badRequest("%s %q: %v", name, values[0], err)
			}
		}
	}
	for _, name := range required {
		if !query.Has(name) {
			return badRequest("%s is required", name)
		}
	}
	return nil
}

func badRequest(format string, args ...any) error {
	return &Error{http.StatusBadRequest, fmt.Sprintf(format, args...)}
}

func into[T any](field *T, parse func(string) (T, error)) func(string) error {
	return func(text string) (err error) {
		*field, err = parse(text)
		return err
	}
}

func optional[T any](parse func(string) (T, error)) func(string) (*T, error) {
	return func(text string) (*T, error) {
		value, err := parse(text)
		return &value, err
	}
}

func verbatim(text string) (string, error) { return text, nil }

func number[T uint8 | uint16 | uint32](text string) (T, error) {
	value, err := strconv.ParseUint(text, 10, 64)
	if most := ^T(0); err != nil || value > uint64(most) {
		return 0, fmt.Errorf("not a number from 0 to %d", most)
	}
	return T(value), nil
}

func boolean(text string) (bool, error) {
	switch strings.ToLower(text) {
	case "true", "on":
		return true, nil
	case "false", "off":
		return false, nil
	}
	return false, errors.New("not true, false, on or off")
}

func address(text string) (netip.Addr, error) {
	value, err := netip.ParseAddr(text)
	if err != nil || value.Zone() != "" {
		return netip.Addr{}, errors.New("not an IPv4 or IPv6 address")
	}
	return value.Unmap(), nil
}

func prefix(text string) (netip.Prefix, error) {
	if host, err := address(text); err == nil {
		return netip.PrefixFrom(host, host.BitLen()), nil
	}
	value, err := netip.ParsePrefix(text)
	if err != nil {
		return netip.Prefix{}, errors.New("not an address or a prefix")
	}
	return value.Masked(), nil
}

func origin(text string) (string, error) {
	text = strings.ToLower(text)
	if text != "pcep" && text != "bgp" && text != "config" {
		return "", errors.New("not pcep, bgp or config")
	}
	return text, nil
}

var protocols = map[string]uint8{"icmp": 1, "tcp": 6, "udp": 17, "gre": 47, "esp": 50, "icmpv6": 58, "sctp": 132}

func protocol(text string) (uint8, error) {
	if value, known := protocols[strings.ToLower(text)]; known {
		return value, nil
	}
	value, err := number[uint8](text)
	if err != nil {
		return 0, fmt.Errorf("%w, or one of %s", err, strings.Join(slices.Sorted(maps.Keys(protocols)), ", "))
	}
	return value, nil
}

func filterParameters(filter *status.Filter) parameters {
	return parameters{
		"color":    into(&filter.Color, optional(number[uint32])),
		"endpoint": into(&filter.Endpoint, address),
		"origin":   into(&filter.Origin, origin),
		"problems": into(&filter.Problems, boolean),
	}
}

func parseFlow(request *http.Request) (dataplane.Flow, error) {
	flow := dataplane.Flow{Protocol: protocols["tcp"]}
	err := parameters{
		"source":           into(&flow.Source, address),
		"destination":      into(&flow.Destination, address),
		"protocol":         into(&flow.Protocol, protocol),
		"source_port":      into(&flow.SourcePort, number[uint16]),
		"destination_port": into(&flow.DestinationPort, number[uint16]),
		"dscp":             into(&flow.DSCP, config.ParseDSCP),
		"table":            into(&flow.Table, number[uint32]),
		"vrf":              into(&flow.VRF, verbatim),
	}.parse(request, "source", "destination")
	switch {
	case err != nil:
		return flow, err
	case flow.Source.Is4() != flow.Destination.Is4():
		return flow, badRequest("source %s and destination %s are of different families", flow.Source, flow.Destination)
	case flow.Table != 0 && flow.VRF != "":
		return flow, badRequest("give a table or a vrf, not both")
	case flow.Destination.Is6() && strings.EqualFold(request.URL.Query().Get("protocol"), "icmp"):
		flow.Protocol = protocols["icmpv6"]
	}
	return flow, nil
}
