// Package record is the layout of what the PCC stores: tagged records in three
// tables. The constants beside each writer are its tags. A field may be added
// under a new tag; a tag that was released never changes its meaning.
package record

import (
	"crypto/sha256"
	"encoding/binary"
	"fmt"
	"net/netip"

	"github.com/pccd/pccd/internal/tagged"
	"github.com/pccd/pccd/pcc/internal/pceattr"
	"github.com/pccd/pccd/pcep"
	"github.com/pccd/pccd/policy"
)

// The tables of the store.
const (
	// LSPs maps [Key] to an [LSP].
	LSPs = "pcep.lsps"
	// Databases holds one [Database], under [DatabaseKey].
	Databases = "pcep.database"
	// Peers maps a PCE's address and port, as text, to a [Peer].
	Peers = "pcep.peers"

	DatabaseKey = "database"
)

// Sum is the hash that records and digests use. Sums are added together, so it
// must be one in which the changes of two LSPs do not cancel out, as FNV's do.
func Sum(b []byte) uint64 {
	sum := sha256.Sum256(b)
	return binary.BigEndian.Uint64(sum[:])
}

// Key is the key of an LSP's record.
func Key(id uint32) []byte { return binary.BigEndian.AppendUint32(nil, id) }

// ID is the PLSP-ID of a key, or 0 if that is not one.
func ID(key []byte) uint32 {
	if len(key) != 4 || binary.BigEndian.Uint32(key) > pcep.MaxPLSPID {
		return 0
	}
	return binary.BigEndian.Uint32(key)
}

// LSP is what outlives the process of one LSP. The configured path is not part
// of it, nor is anything that a session negotiated.
type LSP struct {
	Ref        policy.Ref
	Name       string
	Initiated  bool
	Delegation Delegation
	// Attributes are nil unless a PCE has set some.
	Attributes *pceattr.Attributes
	// BaseSum is the [PathSum] of the configured path on which they were set.
	BaseSum uint64
}

// Delegation names the PCE that has an LSP or, with Active false, last had it.
type Delegation struct {
	PCE    netip.AddrPort
	Active bool
}

const (
	lspColor         = 1
	lspEndpoint      = 2
	lspOrigin        = 3
	lspASN           = 4
	lspOriginator    = 5
	lspDiscriminator = 6
	lspName          = 7
	lspInitiated     = 8
	lspPCEAddress    = 9 // with its zone
	lspPCEPort       = 10
	lspDelegated     = 11
	lspAttributes    = 12 // a record
	lspBaseSum       = 13
)

// Append appends the record.
func (l *LSP) Append(b []byte) []byte {
	w := tagged.Writer(b)
	w.Number(lspColor, uint64(l.Ref.Policy.Color))
	w.Address(lspEndpoint, l.Ref.Policy.Endpoint)
	w.Number(lspOrigin, uint64(l.Ref.Origin))
	w.Number(lspASN, uint64(l.Ref.ASN))
	w.Address(lspOriginator, l.Ref.Address)
	w.Number(lspDiscriminator, uint64(l.Ref.Discriminator))
	w.Text(lspName, l.Name)
	w.Flag(lspInitiated, l.Initiated)
	w.Address(lspPCEAddress, l.Delegation.PCE.Addr())
	w.Number(lspPCEPort, uint64(l.Delegation.PCE.Port()))
	w.Flag(lspDelegated, l.Delegation.Active)
	if l.Attributes != nil {
		w.Record(lspAttributes, func() { writeAttributes(&w, l.Attributes) })
		w.Number(lspBaseSum, l.BaseSum)
	}
	return w
}

// ParseLSP reads a record, and keeps no reference to it.
func ParseLSP(value []byte) (l LSP, err error) {
	var address netip.Addr
	var port uint16
	r := tagged.NewReader(value)
	for tag := range r.Fields() {
		switch tag {
		case lspColor:
			l.Ref.Policy.Color = r.Uint32()
		case lspEndpoint:
			l.Ref.Policy.Endpoint = r.Address()
		case lspOrigin:
			l.Ref.Origin = policy.Origin(r.Uint8())
		case lspASN:
			l.Ref.ASN = r.Uint32()
		case lspOriginator:
			l.Ref.Address = r.Address()
		case lspDiscriminator:
			l.Ref.Discriminator = r.Uint32()
		case lspName:
			l.Name = r.Text()
		case lspInitiated:
			l.Initiated = r.Flag()
		case lspPCEAddress:
			address = r.Address()
		case lspPCEPort:
			port = r.Uint16()
		case lspDelegated:
			l.Delegation.Active = r.Flag()
		case lspAttributes:
			l.Attributes = readAttributes(r)
		case lspBaseSum:
			l.BaseSum = r.Uint64()
		}
	}
	l.Delegation.PCE = netip.AddrPortFrom(address, port)
	if r.Err() == nil && (!l.Ref.Policy.Endpoint.IsValid() || l.Initiated && l.Attributes == nil) {
		return l, fmt.Errorf("%w: it lacks its endpoint or its path", tagged.ErrCorrupt)
	}
	return l, r.Err()
}

// Database is the state of the LSP database as a whole.
type Database struct {
	// Version is that of RFC 8232.
	Version uint64
	// Digest sums up all that was reported at Version, so that a restart can
	// tell whether it has changed anything.
	Digest uint64
	// LastID is the PLSP-ID last given out.
	LastID uint32
}

const (
	databaseVersion = 1
	databaseDigest  = 2
	databaseLastID  = 3
)

// Append appends the record.
func (d Database) Append(b []byte) []byte {
	w := tagged.Writer(b)
	w.Number(databaseVersion, d.Version)
	w.Number(databaseDigest, d.Digest)
	w.Number(databaseLastID, uint64(d.LastID))
	return w
}

// ParseDatabase reads a record.
func ParseDatabase(value []byte) (d Database, err error) {
	r := tagged.NewReader(value)
	for tag := range r.Fields() {
		switch tag {
		case databaseVersion:
			d.Version = r.Uint64()
		case databaseDigest:
			d.Digest = r.Uint64()
		case databaseLastID:
			d.LastID = uint32(r.UpTo(pcep.MaxPLSPID))
		}
	}
	if r.Err() == nil && d.Version == 0 {
		return d, fmt.Errorf("%w: it lacks the version", tagged.ErrCorrupt)
	}
	return d, r.Err()
}

// Peer says that a PCE has been synchronized in full.
type Peer struct {
	// OfferSum stands for the Open under which that was.
	OfferSum uint64
}

const peerOfferSum = 1

// Append appends the record.
func (p Peer) Append(b []byte) []byte {
	w := tagged.Writer(b)
	w.Number(peerOfferSum, p.OfferSum)
	return w
}

// ParsePeer reads a record.
func ParsePeer(value []byte) (p Peer, err error) {
	r := tagged.NewReader(value)
	for tag := range r.Fields() {
		if tag == peerOfferSum {
			p.OfferSum = r.Uint64()
		}
	}
	return p, r.Err()
}
