# a remark
graph [ directed 0
 node [ id 0 label "A &amp; B" Latitude 51.5 Longitude -0.1 ]
 node [ id 1 label "A &amp; B" lat 48.9 lon 2.4 graphics [ x 1 ] ]
 node [ id "c" ]
 edge [ source 0 target 1 LinkSpeed "2.5" LinkSpeedUnits "G" ]
 edge [ source 1 target "c" LinkLabel "OC-48c" ]
 edge [ source "c" target 0 bandwidth 1e9 ]
]
