package pcep

import (
	"math"
	"net/netip"
)

// RPFlags are the flags of an [RP].
type RPFlags uint32

// RP flags.
const (
	RPPriorityMask  RPFlags = 0x07
	RPReoptimize    RPFlags = 0x08
	RPBidirectional RPFlags = 0x10
	RPLoose         RPFlags = 0x20
)

// RP identifies a path request and its reply (RFC 5440 section 7.4).
type RP struct {
	Header
	Flags     RPFlags
	RequestID uint32
	TLVs      []TLV
}

// Kind implements [Object].
func (*RP) Kind() (Class, uint8) { return ClassRP, 1 }

func parseRP(h Header, _ uint8, b []byte) Object {
	return &RP{h, RPFlags(be.Uint32(b)), be.Uint32(b[4:]), parseTLVs(b[8:], parseTLV)}
}

func (o *RP) appendBody(b []byte) ([]byte, error) {
	return appendTLVs(be.AppendUint32(be.AppendUint32(b, uint32(o.Flags)), o.RequestID), o.TLVs)
}

// NoPathConstraints in [NoPath.Flags] says that the constraints that failed follow.
const NoPathConstraints uint16 = 0x8000

// NoPath says that a request has no solution (RFC 5440 section 7.5).
type NoPath struct {
	Header
	Nature uint8 // 0 no path meets the constraints, 1 the chain of PCEs is broken
	Flags  uint16
	TLVs   []TLV
}

// Kind implements [Object].
func (*NoPath) Kind() (Class, uint8) { return ClassNoPath, 1 }

func parseNoPath(h Header, _ uint8, b []byte) Object {
	return &NoPath{h, b[0], be.Uint16(b[1:]), parseTLVs(b[4:], parseTLV)}
}

func (o *NoPath) appendBody(b []byte) ([]byte, error) {
	return appendTLVs(append(be.AppendUint16(append(b, o.Nature), o.Flags), 0), o.TLVs)
}

// EndPoints holds a path's two ends, which are of one family (RFC 5440 section 7.6).
type EndPoints struct {
	Header
	Source, Destination netip.Addr
}

// Kind implements [Object].
func (o *EndPoints) Kind() (Class, uint8) { return ClassEndPoints, familyType(o.Destination) }

func parseEndPoints(h Header, _ uint8, b []byte) Object {
	return &EndPoints{h, addrFrom(b[:len(b)/2]), addrFrom(b[len(b)/2:])}
}

func (o *EndPoints) appendBody(b []byte) ([]byte, error) {
	return appendAddrs(b, addrLen(o.Destination), o.Source, o.Destination)
}

// Bandwidth is a requested or reserved bandwidth (RFC 5440 section 7.7).
type Bandwidth struct {
	Header
	Existing       bool // that of an LSP being reoptimised, not a request
	BytesPerSecond float32
}

// Kind implements [Object].
func (o *Bandwidth) Kind() (Class, uint8) {
	if o.Existing {
		return ClassBandwidth, 2
	}
	return ClassBandwidth, 1
}

func parseBandwidth(h Header, typ uint8, b []byte) Object {
	return &Bandwidth{h, typ == 2, floatFrom(b)}
}

func (o *Bandwidth) appendBody(b []byte) ([]byte, error) {
	return appendFloat(b, o.BytesPerSecond), nil
}

// MetricFlags are the flags of a [Metric].
type MetricFlags uint8

// Metric flags.
const (
	MetricBound    MetricFlags = 0x01
	MetricComputed MetricFlags = 0x02
)

// MetricType says what a [Metric] measures.
type MetricType uint8

// Metric types.
const (
	MetricIGP            MetricType = 1
	MetricTE             MetricType = 2
	MetricHops           MetricType = 3
	MetricSIDDepth       MetricType = 11
	MetricDelay          MetricType = 12
	MetricDelayVariation MetricType = 13
	MetricLoss           MetricType = 14
	MetricMinDelay       MetricType = 22
	MetricBandwidth      MetricType = 24
)

// String names the metric.
func (t MetricType) String() string {
	return nameOf([]string{
		MetricIGP: "igp", MetricTE: "te", MetricHops: "hops", MetricSIDDepth: "sid-depth",
		MetricDelay: "delay", MetricDelayVariation: "delay-variation", MetricLoss: "loss",
		MetricMinDelay: "min-delay", MetricBandwidth: "bandwidth",
	}, t, "metric")
}

// Metric is an objective, a bound or a computed cost (RFC 5440 section 7.8).
type Metric struct {
	Header
	Flags MetricFlags
	Type  MetricType
	Value float32
}

// Kind implements [Object].
func (*Metric) Kind() (Class, uint8) { return ClassMetric, 1 }

func parseMetric(h Header, _ uint8, b []byte) Object {
	return &Metric{h, MetricFlags(b[2]), MetricType(b[3]), floatFrom(b[4:])}
}

func (o *Metric) appendBody(b []byte) ([]byte, error) {
	return appendFloat(append(b, 0, 0, byte(o.Flags), byte(o.Type)), o.Value), nil
}

// LSPAFlags are the flags of an [LSPA].
type LSPAFlags uint8

// LSPA flags.
const (
	LSPALocalProtection   LSPAFlags = 0x01
	LSPAEnforceProtection LSPAFlags = 0x02
)

// LSPA holds an LSP's affinities and priorities (RFC 5440 section 7.11).
type LSPA struct {
	Header
	ExcludeAny, IncludeAny, IncludeAll uint32
	SetupPriority, HoldPriority        uint8 // 0 (best) to 7
	Flags                              LSPAFlags
	TLVs                               []TLV
}

// Kind implements [Object].
func (*LSPA) Kind() (Class, uint8) { return ClassLSPA, 1 }

func parseLSPA(h Header, _ uint8, b []byte) Object {
	return &LSPA{h, be.Uint32(b), be.Uint32(b[4:]), be.Uint32(b[8:]), b[12], b[13], LSPAFlags(b[14]), parseTLVs(b[16:], parseTLV)}
}

func (o *LSPA) appendBody(b []byte) ([]byte, error) {
	b = be.AppendUint32(b, o.ExcludeAny)
	b = be.AppendUint32(b, o.IncludeAny)
	b = be.AppendUint32(b, o.IncludeAll)
	return appendTLVs(append(b, o.SetupPriority, o.HoldPriority, byte(o.Flags), 0), o.TLVs)
}

// SVEC ties path requests together (RFC 5440 section 7.13).
type SVEC struct {
	Header
	Flags      uint32 // 24 bits: link 0x1, node 0x2 and SRLG 0x4 diversity
	RequestIDs []uint32
}

// Kind implements [Object].
func (*SVEC) Kind() (Class, uint8) { return ClassSVEC, 1 }

func parseSVEC(h Header, _ uint8, b []byte) Object {
	return &SVEC{h, be.Uint32(b) & 0xffffff, uint32sFrom(b[4:])}
}

func (o *SVEC) appendBody(b []byte) ([]byte, error) {
	return appendUint32s(be.AppendUint32(b, o.Flags&0xffffff), o.RequestIDs), nil
}

// LoadBalancing asks for several paths that share one bandwidth (RFC 5440 section 7.16).
type LoadBalancing struct {
	Header
	Flags        uint8
	MaxPaths     uint8
	MinBandwidth float32 // bytes per second for each path
}

// Kind implements [Object].
func (*LoadBalancing) Kind() (Class, uint8) { return ClassLoadBalancing, 1 }

func parseLoadBalancing(h Header, _ uint8, b []byte) Object {
	return &LoadBalancing{h, b[2], b[3], floatFrom(b[4:])}
}

func (o *LoadBalancing) appendBody(b []byte) ([]byte, error) {
	return appendFloat(append(b, 0, 0, o.Flags, o.MaxPaths), o.MinBandwidth), nil
}

// ObjectiveFunction is the OF object (RFC 5541).
type ObjectiveFunction struct {
	Header
	Code uint16
	TLVs []TLV
}

// Kind implements [Object].
func (*ObjectiveFunction) Kind() (Class, uint8) { return ClassObjectiveFunction, 1 }

func parseObjectiveFunction(h Header, _ uint8, b []byte) Object {
	return &ObjectiveFunction{h, be.Uint16(b), parseTLVs(b[4:], parseTLV)}
}

func (o *ObjectiveFunction) appendBody(b []byte) ([]byte, error) {
	return appendTLVs(append(be.AppendUint16(b, o.Code), 0, 0), o.TLVs)
}

func floatFrom(b []byte) float32 { return math.Float32frombits(be.Uint32(b)) }

func appendFloat(b []byte, f float32) []byte { return be.AppendUint32(b, math.Float32bits(f)) }

func uint32sFrom(b []byte) []uint32 {
	if len(b) == 0 {
		return nil
	}
	values := make([]uint32, len(b)/4)
	for i := range values {
		values[i] = be.Uint32(b[4*i:])
	}
	return values
}

func appendUint32s(b []byte, values []uint32) []byte {
	for _, v := range values {
		b = be.AppendUint32(b, v)
	}
	return b
}
