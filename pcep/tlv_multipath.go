package pcep

// MultipathFlags are the features of a [MultipathCapability].
type MultipathFlags uint16

// Multipath capability flags.
const (
	MultipathWeight       MultipathFlags = 0x01 // W
	MultipathBackup       MultipathFlags = 0x02 // B: in the drafts only
	MultipathOpposite     MultipathFlags = 0x04 // O
	MultipathForwardClass MultipathFlags = 0x08 // F
	MultipathComposite    MultipathFlags = 0x10 // C
)

// MultipathCapability is the MULTIPATH-CAP TLV of a session or of one LSP (RFC 10066).
type MultipathCapability struct {
	MaxPaths uint16 // forward paths; 0 for no limit
	Flags    MultipathFlags
}

// TLVType implements [TLV].
func (MultipathCapability) TLVType() TLVType { return tlvMultipathCapability }

func parseMultipathCapability(v []byte) (TLV, error) {
	return MultipathCapability{be.Uint16(v), MultipathFlags(be.Uint16(v[2:]))}, nil
}

func (t MultipathCapability) appendValue(b []byte) ([]byte, error) {
	return be.AppendUint16(be.AppendUint16(b, t.MaxPaths), uint16(t.Flags)), nil
}

// Weight is a path's share of the load relative to the others (RFC 10066). Absent means 1.
type Weight uint32

// TLVType implements [TLV].
func (Weight) TLVType() TLVType { return tlvWeight }

func (t Weight) appendValue(b []byte) ([]byte, error) { return appendWord(b, t) }

// BackupPure in [Backup.Flags] marks a path that carries traffic only once those it protects fail.
const BackupPure uint16 = 0x0001

// Backup is the MULTIPATH-BACKUP TLV, which the drafts had and RFC 10066 dropped.
type Backup struct {
	Flags   uint16
	PathIDs []uint32 // the paths that protect this one
}

// TLVType implements [TLV].
func (Backup) TLVType() TLVType { return tlvBackup }

func parseBackup(v []byte) (TLV, error) {
	if len(v) < 4 || len(v) != 4+4*int(be.Uint16(v)) {
		return nil, errLength(v)
	}
	return Backup{be.Uint16(v[2:]), uint32sFrom(v[4:])}, nil
}

func (t Backup) appendValue(b []byte) ([]byte, error) {
	return appendUint32s(be.AppendUint16(be.AppendUint16(b, uint16(len(t.PathIDs))), t.Flags), t.PathIDs), nil
}

// OppositeFlags are the flags of an [OppositePath].
type OppositeFlags uint16

// Opposite path flags.
const (
	OppositeSameNodes OppositeFlags = 0x1 // N
	OppositeSameLinks OppositeFlags = 0x2 // L
)

// OppositePath names one counterpart of a path in the other direction (RFC 10066).
type OppositePath struct {
	Flags  OppositeFlags
	PathID uint32
}

// TLVType implements [TLV].
func (OppositePath) TLVType() TLVType { return tlvOppositePath }

func parseOppositePath(v []byte) (TLV, error) {
	return OppositePath{OppositeFlags(be.Uint16(v[2:])), be.Uint32(v[4:])}, nil
}

func (t OppositePath) appendValue(b []byte) ([]byte, error) {
	return be.AppendUint32(be.AppendUint16(append(b, 0, 0), uint16(t.Flags)), t.PathID), nil
}

// ForwardClass is the MULTIPATH-FORWARD-CLASS TLV (RFC 10066): a class from 0 to 7,
// ORed with the T flag, which says that the headend's QoS policy assigns the class.
type ForwardClass uint32

// The T flag, where the RFC and where its drafts put it.
const (
	ForwardClassT      ForwardClass = 0x80000000
	ForwardClassDraftT ForwardClass = 0x00000008
)

// Class returns the class without the flags.
func (t ForwardClass) Class() uint8 { return uint8(t & 0x7) }

// TLVType implements [TLV].
func (ForwardClass) TLVType() TLVType { return tlvForwardClass }

func (t ForwardClass) appendValue(b []byte) ([]byte, error) { return appendWord(b, t) }
