<?xml version="1.0" encoding="UTF-8"?>
<!-- A PlotJuggler layout for heaters.yaml. A curve's name is /dhinf/SUBSYSTEM/sample/SIGNAL/position. -->
<root>
  <tabbed_widget name="Main Window" parent="main_window">
    <Tab tab_name="dhinf">
      <Container>
        <DockSplitter orientation="-" count="2" sizes="0.6;0.4">
          <DockArea name="outputs">
            <plot mode="TimeSeries" style="Lines">
              <curve name="/dhinf/left/sample/temperature/position" color="#1f6fb2"/>
              <curve name="/dhinf/right/sample/temperature/position" color="#c8372d"/>
            </plot>
          </DockArea>
          <DockArea name="commands">
            <plot mode="TimeSeries" style="Lines">
              <curve name="/dhinf/left/sample/power/position" color="#1f6fb2"/>
              <curve name="/dhinf/right/sample/power/position" color="#c8372d"/>
            </plot>
          </DockArea>
        </DockSplitter>
      </Container>
    </Tab>
    <currentTabIndex index="0"/>
  </tabbed_widget>
</root>
