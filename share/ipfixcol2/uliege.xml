<?xml version="1.0" encoding="utf-8"?>
<!-- The elements that the paper's exporter sends. Copy to /etc/libfds/user/elements/ in place of ioam_dex.xml.
     nodeId, nodeIdWide and schemaId are little-endian integers, so they are given as octets. -->
<ipfix-elements>
  <scope><pen>10383</pen><name>ULiege</name><biflow mode="none"></biflow></scope>
  <element><id>0</id><name>namespaceId</name><dataType>unsigned16</dataType><dataSemantics>identifier</dataSemantics></element>
  <element><id>1</id><name>hopLimit</name><dataType>unsigned8</dataType><dataSemantics>quantity</dataSemantics></element>
  <element><id>2</id><name>nodeId</name><dataType>octetArray</dataType><dataSemantics>default</dataSemantics></element>
  <element><id>3</id><name>ingressId</name><dataType>unsigned16</dataType><dataSemantics>identifier</dataSemantics></element>
  <element><id>4</id><name>egressId</name><dataType>unsigned16</dataType><dataSemantics>identifier</dataSemantics></element>
  <element><id>5</id><name>timestampSeconds</name><dataType>unsigned32</dataType><dataSemantics>quantity</dataSemantics></element>
  <element><id>6</id><name>timestampFraction</name><dataType>unsigned32</dataType><dataSemantics>quantity</dataSemantics></element>
  <element><id>7</id><name>namespaceData</name><dataType>unsigned32</dataType><dataSemantics>identifier</dataSemantics></element>
  <element><id>8</id><name>queueDepth</name><dataType>unsigned32</dataType><dataSemantics>quantity</dataSemantics></element>
  <element><id>9</id><name>nodeIdWide</name><dataType>octetArray</dataType><dataSemantics>default</dataSemantics></element>
  <element><id>10</id><name>ingressIdWide</name><dataType>unsigned32</dataType><dataSemantics>identifier</dataSemantics></element>
  <element><id>11</id><name>egressIdWide</name><dataType>unsigned32</dataType><dataSemantics>identifier</dataSemantics></element>
  <element><id>12</id><name>namespaceDataWide</name><dataType>unsigned64</dataType><dataSemantics>identifier</dataSemantics></element>
  <element><id>13</id><name>schemaId</name><dataType>octetArray</dataType><dataSemantics>default</dataSemantics></element>
  <element><id>14</id><name>snapshotData</name><dataType>octetArray</dataType><dataSemantics>default</dataSemantics></element>
  <element><id>15</id><name>flowId</name><dataType>unsigned32</dataType><dataSemantics>identifier</dataSemantics></element>
  <element><id>16</id><name>sequenceNumber</name><dataType>unsigned32</dataType><dataSemantics>identifier</dataSemantics></element>
</ipfix-elements>
