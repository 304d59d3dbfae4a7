package pcc

import (
	"crypto/sha256"
	"crypto/tls"
	"crypto/x509"
	"net/netip"
	"time"

	"github.com/pccd/pccd/policy"
)

// Config holds the settings of a [Client]. Start from [DefaultConfig]: the zero
// value of a field is not its default.
type Config struct {
	// Addresses are the headend's, at most one per family and at least one.
	// The one of a policy's family, or else the first, is the source of its
	// associations and LSP identifiers.
	Addresses []netip.Addr
	// PCEs may be empty. No two have the same address and port. At most [MaxPCEs].
	PCEs []PCE
	// SpeakerID names this PCC to PCEs across changes of address (RFC 8232), in
	// at most 255 bytes. Default: none is sent.
	SpeakerID string

	Multipath Multipath
	// MaxLabels and MaxSIDs are the most segments in an SR-MPLS and an SRv6
	// list: 1 to 255, and no more than the dataplane can push. They are
	// advertised as the MSDs.
	MaxLabels, MaxSIDs int
	// SRGB and SRLB turn the index of a prefix SID and of an adjacency SID into
	// a label. Default: none, so indexes are refused.
	SRGB, SRLB policy.LabelRange

	// RedelegationTimeout is how long a lost PCE keeps its delegations: 0 or
	// more, default 30s.
	RedelegationTimeout time.Duration
	// StateTimeout is how long what a lost PCE set stays in force: at least
	// RedelegationTimeout, or [Forever]. Default 60s.
	StateTimeout time.Duration
	// RequestTimeout is how long a path request may go unanswered before it is
	// sent again: at least 1s, default 30s.
	RequestTimeout time.Duration

	// MaxInitiated bounds the LSPs that PCEs create, all together: 0 to
	// 1048574. Default 0, which leaves it to the limits of the RIB.
	MaxInitiated int
	// MaxInitiateRate bounds the LSPs that one PCE creates in a minute.
	// Default 0, no bound.
	MaxInitiateRate int
}

// Forever is the [Config.StateTimeout] that never expires.
const Forever time.Duration = 1<<63 - 1

// MaxPCEs bounds [Config.PCEs].
const MaxPCEs = 16

// Multipath is what the PCC offers of RFC 10066.
type Multipath struct {
	// MaxPaths bounds the forward primary paths of an LSP: 1 to 1024, default
	// 64. Its reverse paths and its backups each have the same bound.
	MaxPaths int
	// The flags W, O, F and C of MULTIPATH-CAP. All default to true.
	Weights, OppositeDirection, ForwardClass, Composite bool
	// RejectBackups refuses paths with MULTIPATH-BACKUP. By default they are
	// given to the RIB, whose options say whether they ever forward.
	RejectBackups bool
}

// Dialect is the version of multipath that a PCE speaks.
type Dialect string

// The dialects.
const (
	// DialectRFC is RFC 10066.
	DialectRFC Dialect = "rfc10066"
	// DialectDraft is draft-ietf-pce-multipath.
	DialectDraft Dialect = "multipath-draft"
)

// Encoding is how colours and binding SIDs are sent to a PCE. All encodings are
// read from every PCE.
type Encoding string

// The encodings.
const (
	// EncodingStandard is RFC 9862 and RFC 9604.
	EncodingStandard Encoding = "standard"
	// EncodingCisco is VENDOR-INFORMATION and TLV 65505.
	EncodingCisco Encoding = "cisco"
	// EncodingJuniper is association type 65505.
	EncodingJuniper Encoding = "juniper"
)

// PCE holds the settings of one peer. Start from [DefaultPCE].
type PCE struct {
	// Name is what logs and status call the PCE. Default: address and port.
	Name string
	// Address is the PCE's identity as the owner of LSPs. Default port 4189.
	// A link-local IPv6 address, here or in Source, names its link as its zone.
	Address netip.AddrPort
	// Source is where connections leave from, of the same family. By default
	// the kernel chooses the address and the port; either may be left zero.
	Source netip.AddrPort
	// Precedence orders PCEs for delegation and requests: the lowest comes
	// first, then the first listed. Default 100.
	Precedence uint8

	// Keepalive and DeadTimer go in the Open, in whole seconds up to 255.
	// Defaults 30s and 120s. Keepalive 0 sends none; otherwise DeadTimer is
	// above it.
	Keepalive, DeadTimer time.Duration
	// ReconnectMin doubles after each failure up to ReconnectMax. Both are at
	// least 10ms. Defaults 1s and 30s.
	ReconnectMin, ReconnectMax time.Duration

	// Multipath offers RFC 10066 to this PCE. Default true.
	Multipath bool
	// Dialect defaults to [DialectRFC] and Encoding to [EncodingStandard].
	Dialect  Dialect
	Encoding Encoding
	// Initiate lets the PCE create LSPs (RFC 8281). Default true.
	Initiate bool
	// SRv6 offers setup type 3 beside SR-MPLS. Default true.
	SRv6 bool
	// SyncAvoidance offers to skip the synchronisation when nothing changed,
	// TriggeredResync lets the PCE ask for another, and TriggeredInitialSync lets
	// it choose when the first starts (RFC 8232). All default to false, since
	// some PCEs echo capabilities that they lack.
	SyncAvoidance, TriggeredResync, TriggeredInitialSync bool
	// AdminDown lets the PCE take an LSP down by clearing its A flag. Default
	// false, since some PCEs never set that flag.
	AdminDown bool
	// DefaultColor is the colour of an LSP that the PCE creates without one.
	// Default 0, which refuses such an LSP.
	DefaultColor uint32

	// TLS turns on PCEPS (RFC 8253). Default nil, clear text.
	TLS *TLS
	// MD5Key turns on TCP-MD5 (RFC 2385): at most 80 bytes. Default none.
	MD5Key Secret
}

// TLS holds the settings of PCEPS. At least one of Roots and Fingerprints is
// set, and the PCE must satisfy each that is.
type TLS struct {
	// Certificate is the PCC's own, with its key.
	Certificate tls.Certificate
	// Roots are the authorities that may vouch for the PCE.
	Roots *x509.CertPool
	// ServerName is the name that Roots must vouch for. Default: the address.
	ServerName string
	// Fingerprints are the SHA-256 sums of the PCE certificates to trust.
	Fingerprints [][sha256.Size]byte
	// AllowCleartext tries once without TLS after the PCE says that it cannot
	// do TLS. Default false.
	AllowCleartext bool
}

// String keeps the private key out of anything that prints a configuration.
func (TLS) String() string { return "(TLS settings)" }

// GoString does the same for the %#v verb.
func (t TLS) GoString() string { return t.String() }

// MarshalText does the same for JSON and YAML.
func (t TLS) MarshalText() ([]byte, error) { return []byte(t.String()), nil }

// Secret is a key. It prints and marshals as a placeholder.
type Secret string

func (Secret) String() string { return "(secret)" }

// GoString hides the key from the %#v verb.
func (s Secret) GoString() string { return s.String() }

// MarshalText hides the key from JSON and YAML.
func (s Secret) MarshalText() ([]byte, error) { return []byte(s.String()), nil }

// DefaultConfig returns the defaults, which lack only Addresses.
func DefaultConfig() Config {
	return Config{
		Multipath:           Multipath{MaxPaths: 64, Weights: true, OppositeDirection: true, ForwardClass: true, Composite: true},
		MaxLabels:           16,
		MaxSIDs:             16,
		RedelegationTimeout: 30 * time.Second,
		StateTimeout:        60 * time.Second,
		RequestTimeout:      30 * time.Second,
	}
}

// DefaultPCE returns the defaults for the PCE at an address.
func DefaultPCE(address netip.Addr) PCE {
	return PCE{
		Address:      netip.AddrPortFrom(address, 4189),
		Precedence:   100,
		Keepalive:    30 * time.Second,
		DeadTimer:    120 * time.Second,
		ReconnectMin: time.Second,
		ReconnectMax: 30 * time.Second,
		Multipath:    true,
		Dialect:      DialectRFC,
		Encoding:     EncodingStandard,
		Initiate:     true,
		SRv6:         true,
	}
}
