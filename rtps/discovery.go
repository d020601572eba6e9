package rtps

// The parameters of SPDP and SEDP.
const (
	paramLease            = 0x0002
	paramTopic            = 0x0005
	paramType             = 0x0007
	paramDomain           = 0x000f
	paramVersion          = 0x0015
	paramVendor           = 0x0016
	paramReliability      = 0x001a
	paramLiveliness       = 0x001b
	paramDurability       = 0x001d
	paramPartition        = 0x0029
	paramLifespan         = 0x002b
	paramUnicast          = 0x002f
	paramMulticast        = 0x0030
	paramDefaultUnicast   = 0x0031
	paramMetaUnicast      = 0x0032
	paramMetaMulticast    = 0x0033
	paramHistory          = 0x0040
	paramDefaultMulticast = 0x0048
	paramParticipantGUID  = 0x0050
	paramBuiltinEndpoints = 0x0058
	paramProperties       = 0x0059
	paramEndpointGUID     = 0x005a
	paramEntityName       = 0x0062
	paramIdentityToken    = 0x1001
	paramDomainTag        = 0x4014
)

// The inline QoS that names a sample's origin. Fast DDS knew only its own at first.
const (
	paramSampleIdentity       = 0x0083
	paramVendorSampleIdentity = 0x800f
)

// The encapsulations of a parameter list.
const (
	listBigEndian    = 0x0002
	listLittleEndian = 0x0003
)

const (
	locatorSize = 24
	locatorUDP4 = 1
	locatorUDP6 = 2
	maxLocators = 16 // in one list; the rest are passed over
)
