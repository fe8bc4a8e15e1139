<?xml version="1.0" encoding="utf-8"?>
<!-- The elements of ioamctl. Copy to /etc/libfds/user/elements/, and change <pen> if the agent has another enterprise number. -->
<ipfix-elements>
  <scope><pen>32473</pen><name>ioamctl</name><biflow mode="none"></biflow></scope>
  <element><id>1</id><name>ioamEventKind</name><dataType>unsigned8</dataType><dataSemantics>identifier</dataSemantics></element>
  <element><id>2</id><name>ioamNodeRole</name><dataType>unsigned8</dataType><dataSemantics>identifier</dataSemantics></element>
  <element><id>3</id><name>ioamNamespaceId</name><dataType>unsigned16</dataType><dataSemantics>identifier</dataSemantics></element>
  <element><id>4</id><name>ioamTraceType</name><dataType>unsigned32</dataType><dataSemantics>flags</dataSemantics></element>
  <element><id>5</id><name>ioamFlowId</name><dataType>unsigned32</dataType><dataSemantics>identifier</dataSemantics></element>
  <element><id>6</id><name>ioamSequenceNumber</name><dataType>unsigned32</dataType><dataSemantics>identifier</dataSemantics></element>
  <element><id>7</id><name>ioamNodeId</name><dataType>unsigned32</dataType><dataSemantics>identifier</dataSemantics></element>
  <element><id>8</id><name>ioamIngressId</name><dataType>unsigned16</dataType><dataSemantics>identifier</dataSemantics></element>
  <element><id>9</id><name>ioamEgressId</name><dataType>unsigned16</dataType><dataSemantics>identifier</dataSemantics></element>
  <element><id>10</id><name>ioamTimestampSeconds</name><dataType>unsigned32</dataType><dataSemantics>quantity</dataSemantics></element>
  <element><id>11</id><name>ioamTimestampFraction</name><dataType>unsigned32</dataType><dataSemantics>quantity</dataSemantics></element>
  <element><id>12</id><name>ioamTransitDelay</name><dataType>unsigned32</dataType><dataSemantics>quantity</dataSemantics></element>
  <element><id>13</id><name>ioamNamespaceData</name><dataType>unsigned32</dataType><dataSemantics>identifier</dataSemantics></element>
  <element><id>14</id><name>ioamQueueDepth</name><dataType>unsigned32</dataType><dataSemantics>quantity</dataSemantics></element>
  <element><id>15</id><name>ioamNodeIdWide</name><dataType>unsigned64</dataType><dataSemantics>identifier</dataSemantics></element>
  <element><id>16</id><name>ioamIngressIdWide</name><dataType>unsigned32</dataType><dataSemantics>identifier</dataSemantics></element>
  <element><id>17</id><name>ioamEgressIdWide</name><dataType>unsigned32</dataType><dataSemantics>identifier</dataSemantics></element>
  <element><id>18</id><name>ioamNamespaceDataWide</name><dataType>unsigned64</dataType><dataSemantics>identifier</dataSemantics></element>
  <element><id>19</id><name>ioamSchemaId</name><dataType>unsigned32</dataType><dataSemantics>identifier</dataSemantics></element>
  <element><id>20</id><name>ioamSnapshotData</name><dataType>octetArray</dataType><dataSemantics>default</dataSemantics></element>
  <element><id>21</id><name>ioamDropReason</name><dataType>string</dataType><dataSemantics>default</dataSemantics></element>
  <element><id>22</id><name>ioamPreallocatedTraceData</name><dataType>octetArray</dataType><dataSemantics>default</dataSemantics></element>
  <element><id>23</id><name>ioamEmittedTotalCount</name><dataType>unsigned64</dataType><dataSemantics>totalCounter</dataSemantics></element>
  <element><id>24</id><name>ioamLostTotalCount</name><dataType>unsigned64</dataType><dataSemantics>totalCounter</dataSemantics></element>
  <element><id>25</id><name>ioamRateLimitedTotalCount</name><dataType>unsigned64</dataType><dataSemantics>totalCounter</dataSemantics></element>
  <element><id>26</id><name>ioamTunnelEnd</name><dataType>ipv6Address</dataType><dataSemantics>default</dataSemantics></element>
  <element><id>27</id><name>ioamSuspensionCause</name><dataType>unsigned8</dataType><dataSemantics>identifier</dataSemantics></element>
  <element><id>28</id><name>ioamSuspensionReporter</name><dataType>ipv6Address</dataType><dataSemantics>default</dataSemantics></element>
  <element><id>29</id><name>ioamSuspensionCount</name><dataType>unsigned32</dataType><dataSemantics>quantity</dataSemantics></element>
  <element><id>30</id><name>ioamInterfaceState</name><dataType>unsigned8</dataType><dataSemantics>flags</dataSemantics></element>
  <element><id>31</id><name>ioamSampling</name><dataType>unsigned8</dataType><dataSemantics>identifier</dataSemantics></element>
  <element><id>32</id><name>ioamNamespaceList</name><dataType>octetArray</dataType><dataSemantics>default</dataSemantics></element>
  <element><id>33</id><name>ioamNodeState</name><dataType>unsigned8</dataType><dataSemantics>flags</dataSemantics></element>
</ipfix-elements>
