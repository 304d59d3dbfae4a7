package wire

import (
	"errors"
	"fmt"
	"net/netip"
	"time"
)

// Capability codes.
const (
	capabilityMultiprotocol   = 1
	capabilityExtendedNextHop = 5
	capabilityGracefulRestart = 64
	capabilityFourOctetAS     = 65
)

// Fields of the graceful restart capability (RFC 4724 section 3, RFC 8538).
const (
	restartStateFlag    = 0x8000
	notificationFlag    = 0x4000
	restartTimeMask     = 0x0fff
	forwardingStateFlag = 0x80
)

const capabilitiesParameter = 2

// Capability is one capability of an OPEN (RFC 5492).
type Capability struct {
	Code  uint8
	Value []byte
}

// Append encodes the capability.
func (c Capability) Append(b []byte) []byte {
	return append(append(b, c.Code, uint8(len(c.Value))), c.Value...)
}

// Open is what an OPEN message says.
type Open struct {
	ASN      uint32
	HoldTime time.Duration
	RouterID netip.Addr
	Families []Family
	// Restart is nil without the graceful restart capability.
	Restart *Restart
	// Others are the capabilities that have no field here.
	Others []Capability
}

// Restart is the graceful restart capability.
type Restart struct {
	Restarted bool
	// Notification has routes outlast any NOTIFICATION but a hard reset.
	Notification bool
	Time         time.Duration
	// Forwarding has a key for each family whose routes are to outlast the
	// session, and says whether it kept forwarding through the last restart.
	Forwarding map[Family]bool
}

// ParseOpen reads the body of an OPEN.
func ParseOpen(body []byte) (Open, error) {
	if len(body) < 10 {
		return Open{}, errors.New("the OPEN is too short")
	}
	fields := cursor(body[1:])
	open := Open{ASN: uint32(fields.uint16()), HoldTime: time.Duration(fields.uint16()) * time.Second, RouterID: fields.address(4)}
	value, err := fields.counted(1)
	if err != nil {
		return open, fmt.Errorf("the parameter list %w", err)
	}
	for parameters := cursor(value); len(parameters) > 0; {
		kind := parameters.uint8()
		value, err := parameters.counted(1)
		if err != nil {
			return open, fmt.Errorf("parameter %d %w", kind, err)
		}
		for capabilities := cursor(value); kind == capabilitiesParameter && len(capabilities) > 0; {
			code := capabilities.uint8()
			value, err := capabilities.counted(1)
			if err != nil {
				return open, fmt.Errorf("capability %d %w", code, err)
			}
			open.addCapability(code, value)
		}
	}
	return open, nil
}

func (o *Open) addCapability(code uint8, value cursor) {
	switch {
	case code == capabilityMultiprotocol && len(value) == 4:
		o.Families = append(o.Families, Family{order.Uint16(value), value[3]})
	case code == capabilityFourOctetAS && len(value) == 4:
		o.ASN = value.uint32()
	case code == capabilityGracefulRestart && len(value)%4 == 2:
		header := value.uint16()
		o.Restart = &Restart{
			Restarted:    header&restartStateFlag != 0,
			Notification: header&notificationFlag != 0,
			Time:         time.Duration(header&restartTimeMask) * time.Second,
			Forwarding:   map[Family]bool{},
		}
		for len(value) > 0 {
			family := value.family()
			o.Restart.Forwarding[family] = value.uint8()&forwardingStateFlag != 0
		}
	default:
		o.Others = append(o.Others, Capability{code, value})
	}
}

// MultiprotocolCapability offers a family (RFC 4760 section 8).
func MultiprotocolCapability(family Family) Capability {
	return Capability{capabilityMultiprotocol, append(order.AppendUint16(nil, family.AFI), 0, family.SAFI)}
}

// ExtendedNextHopCapability accepts IPv6 next hops for IPv4 unicast (RFC 8950).
func ExtendedNextHopCapability() Capability {
	return Capability{capabilityExtendedNextHop, []byte{0, afiIPv4, 0, safiUnicast, 0, afiIPv6}}
}

// RestartCapability offers graceful restart, also after a NOTIFICATION, with
// forwarding kept for families.
func RestartCapability(restartTime time.Duration, restarted bool, families []Family) Capability {
	header := notificationFlag | uint16(min(restartTime/time.Second, restartTimeMask))
	if restarted {
		header |= restartStateFlag
	}
	value := order.AppendUint16(nil, header)
	for _, family := range families {
		value = append(order.AppendUint16(value, family.AFI), family.SAFI, forwardingStateFlag)
	}
	return Capability{capabilityGracefulRestart, value}
}
